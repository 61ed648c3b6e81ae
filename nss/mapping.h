/* The process's mapping of the snapshot file, shared between threads without a lock. */
#ifndef SIDBRIDGE_MAPPING_H
#define SIDBRIDGE_MAPPING_H

#include "bytes.h"

struct snapshot {
    struct mapping *mapping; /* NULL when there is no usable file: every search then finds nothing */
    struct bytes file;
    uint32_t slot_count;
    uint32_t now;
    uint32_t lease_until;
    bool vouched; /* a running daemon keeps the file current */
};

/* Makes no system call while a running daemon vouches for the file that is already mapped. */
void snapshot_acquire(struct snapshot *snapshot);
void snapshot_release(struct snapshot *snapshot);

#endif
