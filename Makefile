# Each folder of C code describes its own build in a part.mk, and adds its products to `all`.
.PHONY: all clean
all:

BUILD := build
WARNINGS := -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wformat=2 -Werror
CFLAGS ?= -O3 -g
HARDEN_CFLAGS := -std=gnu17 -fPIC -fvisibility=hidden -fstack-protector-strong -D_FORTIFY_SOURCE=2 -D_GNU_SOURCE
HARDEN_LDFLAGS := -Wl,-z,relro,-z,now
SANITIZE := -std=gnu17 -fPIC -D_GNU_SOURCE -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all

include $(wildcard */part.mk)

clean:
	rm -rf $(BUILD) dist
