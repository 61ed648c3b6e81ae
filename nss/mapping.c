#include "mapping.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "../proto/shim.h"

/* A fork strands the references of other threads, and with them a mapping or two. It can never block the child. */
enum { MAPPINGS = 32, FREE = 0, BEING_FILLED = -1 };

struct mapping {
    atomic_int references; /* one for each reader, and one while it is `current` */
    _Atomic uint32_t compared_at;
    void *base;
    size_t size;
    uint32_t slot_count;
    dev_t device;
    ino_t inode;
};

static struct mapping mappings[MAPPINGS];
static struct mapping *_Atomic current;

static bool hold(struct mapping *mapping) {
    int seen = atomic_load(&mapping->references);
    while (seen > FREE)
        if (atomic_compare_exchange_weak(&mapping->references, &seen, seen + 1)) return true;
    return false;
}

static void drop(struct mapping *mapping) {
    void *base = mapping->base;
    size_t size = mapping->size;
    if (atomic_fetch_sub(&mapping->references, 1) == 1) munmap(base, size);
}

static struct mapping *claim(void) {
    for (struct mapping *mapping = mappings; mapping < mappings + MAPPINGS; mapping++) {
        int expected = FREE;
        if (atomic_compare_exchange_strong(&mapping->references, &expected, BEING_FILLED)) return mapping;
    }
    return NULL;
}

static bool describes(const struct sb_header *header, off_t file_size) {
    return header->magic == SB_SNAPSHOT_MAGIC && header->version == SB_SNAPSHOT_VERSION && !header->retired &&
           header->file_size == (uint64_t)file_size && __builtin_popcount(header->slot_count) == 1 &&
           SB_SLOTS_OFFSET + (uint64_t)header->slot_count * sizeof(struct sb_slot) <= header->file_size;
}

static struct mapping *map_descriptor(int descriptor, uint32_t now) {
    struct stat status;
    struct sb_header header;
    if (fstat(descriptor, &status) != 0 || !S_ISREG(status.st_mode)) return NULL;
    if (read(descriptor, &header, sizeof header) != sizeof header || !describes(&header, status.st_size)) return NULL;
    void *base = mmap(NULL, header.file_size, PROT_READ, MAP_SHARED, descriptor, 0);
    if (base == MAP_FAILED) return NULL;
    struct mapping *mapping = claim();
    if (!mapping) {
        munmap(base, header.file_size);
        return NULL;
    }
    mapping->base = base;
    mapping->size = header.file_size;
    mapping->slot_count = header.slot_count;
    mapping->device = status.st_dev;
    mapping->inode = status.st_ino;
    atomic_store(&mapping->compared_at, now);
    atomic_store(&mapping->references, 2);
    return mapping;
}

/* Makes whatever the path names now the current mapping, and returns it held. */
static struct mapping *map_again(uint32_t now) {
    int cancellation;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancellation);
    int descriptor = open(SB_SNAPSHOT_PATH, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    struct mapping *fresh = descriptor < 0 ? NULL : map_descriptor(descriptor, now);
    if (descriptor >= 0) close(descriptor);
    pthread_setcancelstate(cancellation, NULL);
    struct mapping *old = atomic_exchange(&current, fresh);
    if (old) drop(old);
    return fresh;
}

static bool is_vouched_for(const struct mapping *mapping, uint32_t now) {
    const volatile struct sb_header *header = mapping->base;
    /* Unsigned, so a time far ahead fails too. The coarse clock may lag the daemon's into the second before. */
    return header->vouched_until - now - 1 <= SB_VOUCH_SECONDS;
}

static bool is_in_service(struct mapping *mapping, uint32_t now) {
    const volatile struct sb_header *header = mapping->base;
    if (header->retired || header->magic != SB_SNAPSHOT_MAGIC) return false;
    if (is_vouched_for(mapping, now) || atomic_exchange(&mapping->compared_at, now) == now) return true;
    /* With no daemon to retire it, a replaced or deleted file shows only in its path: look once a second. */
    struct stat status;
    return stat(SB_SNAPSHOT_PATH, &status) == 0 && status.st_dev == mapping->device &&
           status.st_ino == mapping->inode && (uint64_t)status.st_size == mapping->size;
}

void snapshot_acquire(struct snapshot *snapshot) {
    uint32_t now = (uint32_t)time(NULL); /* the coarse clock, read from the vDSO whatever the clock source */

    struct mapping *mapping = atomic_load(&current);
    if (mapping && !hold(mapping)) mapping = NULL;
    if (mapping && !is_in_service(mapping, now)) {
        drop(mapping);
        mapping = NULL;
    }
    if (!mapping) mapping = map_again(now);

    *snapshot = (struct snapshot){.mapping = mapping, .now = now};
    if (!mapping) return;
    snapshot->file = (struct bytes){mapping->base, mapping->size};
    snapshot->slot_count = mapping->slot_count;
    snapshot->lease_until = ((const volatile struct sb_header *)mapping->base)->lease_until;
    snapshot->vouched = is_vouched_for(mapping, now);
}

void snapshot_release(struct snapshot *snapshot) {
    if (snapshot->mapping) drop(snapshot->mapping);
    snapshot->mapping = NULL;
}
