# Builds the library and the example. Set CC and AR for another target.
# Do not add -ffast-math: the code relies on NaN and on infinities.

CFLAGS ?= -O2
OBJECTS = ${objects}

example: example.c lib${name}.a
	$$(CC) -std=c99 $$(CFLAGS) $$(LDFLAGS) -o $$@ example.c lib${name}.a -lm

lib${name}.a: $$(OBJECTS)
	$$(AR) rcs $$@ $$(OBJECTS)

%.o: %.c ${name}.h
	$$(CC) -std=c99 $$(CFLAGS) -c -o $$@ $$<

clean:
	rm -f example lib${name}.a $$(OBJECTS)

.PHONY: clean
