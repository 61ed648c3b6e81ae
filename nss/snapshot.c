#include "snapshot.h"

enum { KEY_HEADER = 2 };

struct key {
    uint32_t hash;
    size_t size;
    uint8_t bytes[KEY_HEADER + SB_MAX_NAME];
};

static void make_key(struct key *key, unsigned kind, const void *value, size_t length, bool is_name) {
    key->size = KEY_HEADER + length;
    key->bytes[0] = (uint8_t)kind;
    key->bytes[1] = (uint8_t)length;
    uint32_t hash = (((SB_FNV_BASIS ^ key->bytes[0]) * SB_FNV_PRIME) ^ key->bytes[1]) * SB_FNV_PRIME;
    for (size_t i = 0; i < length; i++) {
        uint8_t byte = ((const uint8_t *)value)[i];
        if (is_name && byte >= 'A' && byte <= 'Z') byte |= 0x20;
        key->bytes[KEY_HEADER + i] = byte;
        hash = (hash ^ byte) * SB_FNV_PRIME;
    }
    key->hash = hash ^ (hash >> 15);
}

static void key_of_query(struct key *key, unsigned kind, const struct query *query) {
    if (query->name)
        make_key(key, kind, query->name, strnlen(query->name, SB_MAX_NAME), true);
    else
        make_key(key, kind, &query->id, sizeof query->id, false);
}

static bool holds_key(struct bytes keys, const struct key *key) {
    while (keys.size >= KEY_HEADER) {
        size_t size = KEY_HEADER + (size_t)keys.data[1];
        const uint8_t *next = bytes_take(&keys, size);
        if (!next) return false;
        if (size == key->size && next[0] == key->bytes[0] && memcmp(next, key->bytes, size) == 0) return true;
    }
    return false;
}

static uint32_t checksum(const struct sb_record *record, const uint8_t *body, size_t size) {
    uint32_t __attribute__((vector_size(SB_RECORD_ALIGNMENT))) words, sum = {0}, weighted = {0};
#pragma GCC unroll 4
    for (size_t at = 0; at < size; at += sizeof words) {
        memcpy(&words, body + at, sizeof words);
        sum += words;
        weighted += sum;
    }
    uint32_t result = (((SB_FNV_BASIS ^ record->keys_size) * SB_FNV_PRIME) ^ record->payload_size) * SB_FNV_PRIME;
    for (int lane = 0; lane < 4; lane++) result = (((result ^ sum[lane]) * SB_FNV_PRIME) ^ weighted[lane]) * SB_FNV_PRIME;
    return result;
}

/* True when `from` starts with a whole, unexpired record that has the key. */
static bool read_record(const struct snapshot *snapshot, struct bytes from, const struct key *key,
                        struct bytes *payload) {
    struct sb_record record;
    if (!bytes_read(&from, &record, sizeof record)) return false;
    if ((record.expires == SB_LEASE ? snapshot->lease_until : record.expires) <= snapshot->now) return false;
    uint64_t size = (uint64_t)record.keys_size + record.payload_size;
    size += -size % SB_RECORD_ALIGNMENT;
    const uint8_t *body = bytes_take(&from, size);
    if (!body || !holds_key((struct bytes){body, record.keys_size}, key)) return false;
    *payload = (struct bytes){body + record.keys_size, record.payload_size};
    return checksum(&record, body, (size_t)size) == record.checksum;
}

static bool find_key(const struct snapshot *snapshot, const struct key *key, struct bytes *payload) {
    if (!snapshot->mapping) return false;
    const struct sb_slot *slots = (const void *)(snapshot->file.data + SB_SLOTS_OFFSET);
    for (uint32_t probe = 0; probe < SB_MAX_PROBES; probe++) {
        const struct sb_slot *slot = &slots[(key->hash + probe) & (snapshot->slot_count - 1)];
        uint32_t offset = __atomic_load_n(&slot->offset, __ATOMIC_ACQUIRE);
        if (offset == 0) return false;
        if (__atomic_load_n(&slot->check, __ATOMIC_RELAXED) != (key->hash ^ (offset * SB_SLOT_MIX))) continue;
        struct bytes rest = snapshot->file;
        if (bytes_take(&rest, offset) && read_record(snapshot, rest, key, payload)) return true;
    }
    return false;
}

bool snapshot_find(const struct snapshot *snapshot, const struct query *query, struct bytes *payload) {
    struct key key;
    key_of_query(&key, query->kind, query);
    return find_key(snapshot, &key, payload);
}

bool snapshot_has_miss(const struct snapshot *snapshot, const struct query *query) {
    if (!snapshot->mapping) return false;
    struct key key;
    key_of_query(&key, query->kind == SB_REQUEST_GROUP_LIST ? SB_REQUEST_USER_BY_NAME : query->kind, query);
    size_t first = (size_t)(key.hash % SB_MISS_BUCKETS) * SB_MISS_WAYS;
    for (size_t cell = first; cell < first + SB_MISS_WAYS; cell++) {
        /* Cells change in place, so the key and the checksum must be judged on one copy. */
        uint8_t copy[SB_MISS_CELL_SIZE];
        memcpy(copy, snapshot->file.data + SB_HEADER_SIZE + cell * sizeof copy, sizeof copy);
        __asm__ volatile("" : : "r"(copy) : "memory");
        struct bytes payload;
        if (read_record(snapshot, (struct bytes){copy, sizeof copy}, &key, &payload)) return true;
    }
    return false;
}

static bool read_scope(const struct snapshot *snapshot, struct sb_scope *scope, struct bytes *ranges) {
    struct key key;
    make_key(&key, SB_KEY_SCOPE, "", 0, false);
    return find_key(snapshot, &key, ranges) && bytes_read(ranges, scope, sizeof *scope);
}

static bool carries_domain(const struct sb_scope *scope, const char *name) {
    return strchr(name, '\\') || strchr(name, '@') || (scope->separator && strchr(name, scope->separator));
}

bool snapshot_is_short_name(const struct snapshot *snapshot, const char *name) {
    struct sb_scope scope;
    struct bytes ranges;
    return !read_scope(snapshot, &scope, &ranges) || !carries_domain(&scope, name);
}

bool snapshot_rules_out(const struct snapshot *snapshot, const struct query *query) {
    struct sb_scope scope;
    struct bytes ranges;
    if (!read_scope(snapshot, &scope, &ranges)) return false;
    if (query->kind == SB_REQUEST_ALL_USERS) return !(scope.flags & SB_SCOPE_LIST_USERS);
    if (query->kind == SB_REQUEST_ALL_GROUPS) return !(scope.flags & SB_SCOPE_LIST_GROUPS);
    if (query->name) return !(scope.flags & SB_SCOPE_SHORT_NAMES) && !carries_domain(&scope, query->name);
    for (uint32_t i = 0; i < scope.range_count; i++) {
        uint32_t range[2];
        if (!bytes_read(&ranges, range, sizeof range) || (query->id >= range[0] && query->id <= range[1])) return false;
    }
    return true;
}
