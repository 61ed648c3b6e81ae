#ifndef SIDBRIDGE_BYTES_H
#define SIDBRIDGE_BYTES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Bytes from outside the process. Every size in them is checked through these two functions. */
struct bytes {
    const uint8_t *data;
    size_t size;
};

/* Steps over `size` bytes and returns them, or NULL when there are fewer. */
static inline const uint8_t *bytes_take(struct bytes *from, uint64_t size) {
    if (size > from->size) return NULL;
    const uint8_t *taken = from->data;
    from->data += size;
    from->size -= (size_t)size;
    return taken;
}

static inline bool bytes_read(struct bytes *from, void *into, size_t size) {
    const uint8_t *taken = bytes_take(from, size);
    if (taken) memcpy(into, taken, size);
    return taken != NULL;
}

#endif
