#include "lookup.h"

#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <stdlib.h>

#include "local.h"

static bool is_turned_off(void) {
    const char *value = secure_getenv(SB_OFF_VARIABLE);
    return value && strcmp(value, "1") == 0;
}

/* glibc adds up the group lists of all modules, so a record must not serve a local user who was added after it was
 * written. A running daemon withdraws it within moments. Until then such a user shows by a primary group that the
 * record lacks, which spares a domain user's own lookup the reading of /etc/passwd. */
static bool list_would_join_local_user(const struct snapshot *snapshot, const struct query *query, struct bytes payload,
                                       const struct group_list_target *target) {
    if (snapshot->vouched &&
        (group_list_holds(payload, target->primary) || !snapshot_is_short_name(snapshot, query->name)))
        return false;
    return is_local(query);
}

/* With no daemon to withdraw it, an entry may bear a short name that a local account has taken since. */
static bool entry_bears_local_name(const struct snapshot *snapshot, const struct query *query,
                                   const struct entry_target *target) {
    if (snapshot->vouched) return false;
    struct query named = {.kind = query->kind};
    if (query->kind == SB_REQUEST_USER_BY_NAME || query->kind == SB_REQUEST_USER_BY_ID)
        named.name = ((const struct passwd *)target->entry)->pw_name;
    else
        named.name = ((const struct group *)target->entry)->gr_name;
    return snapshot_is_short_name(snapshot, named.name) && is_local(&named);
}

/* UNAVAILABLE: the snapshot does not know. */
static enum outcome ask_snapshot(const struct snapshot *snapshot, const struct query *query, decoder *decode,
                                 void *target) {
    struct bytes payload;
    if (!snapshot_find(snapshot, query, &payload))
        return snapshot_rules_out(snapshot, query) || snapshot_has_miss(snapshot, query) ? ABSENT : UNAVAILABLE;
    bool is_list = query->kind == SB_REQUEST_GROUP_LIST;
    if (is_list && list_would_join_local_user(snapshot, query, payload, target)) return ABSENT;
    enum outcome outcome = decode(payload, target);
    if (outcome == FOUND && !is_list && entry_bears_local_name(snapshot, query, target)) return UNAVAILABLE;
    return outcome == MALFORMED ? UNAVAILABLE : outcome;
}

static enum outcome outcome_of_failure(int error, bool has_snapshot) {
    if (error == ENOMEM) return NO_MEMORY;
    return error == ENOENT && !has_snapshot ? NOT_STARTED : UNAVAILABLE;
}

/* Decodes the next entry of a reply. `ending` is the outcome when the frames run out before a final one. */
static enum outcome read_entry(struct bytes *frames, enum outcome ending, decoder *decode, void *target) {
    struct bytes rest = *frames, body;
    for (enum sb_reply type; next_frame(&rest, &type, &body);) {
        if (type == SB_REPLY_ABSENT) return ABSENT;
        if (type == SB_REPLY_UNAVAILABLE) return UNAVAILABLE;
        if (type != SB_REPLY_ENTRY) continue;
        enum outcome outcome = decode(body, target);
        if (outcome == FOUND) *frames = rest;
        return outcome;
    }
    return ending;
}

static enum outcome ask_daemon(const struct query *query, bool has_snapshot, int patience_ms, decoder *decode,
                               void *target) {
    struct buffer fields = {0}, reply = {0};
    if (query->name)
        request_add_text(&fields, SB_FIELD_NAME, query->name);
    else
        request_add_number(&fields, SB_FIELD_ID, query->id);
    enum outcome ending = outcome_of_failure(call_daemon(query->kind, &fields, &reply, patience_ms), has_snapshot);
    enum outcome outcome = read_entry(&(struct bytes){reply.data, reply.size}, ending, decode, target);
    buffer_free(&fields);
    buffer_free(&reply);
    return outcome;
}

enum outcome look_up(const struct query *query, decoder *decode, void *target) {
    if (is_turned_off()) return ABSENT;
    if (query->name && !could_be_name(query->name)) return ABSENT;
    struct snapshot snapshot;
    snapshot_acquire(&snapshot);
    bool has_snapshot = snapshot.mapping != NULL;
    enum outcome outcome = ask_snapshot(&snapshot, query, decode, target);
    /* A local login also asks about names that no file has: a group in sudoers, say. A hung daemon must not stall it. */
    bool is_doubtful = outcome == UNAVAILABLE && has_snapshot && !snapshot.vouched && query->name &&
                       snapshot_is_short_name(&snapshot, query->name);
    snapshot_release(&snapshot);
    if (outcome != UNAVAILABLE) return outcome;
    if (is_local(query)) return ABSENT;
    return ask_daemon(query, has_snapshot, is_doubtful ? SB_DOUBTFUL_SILENCE_MS : SB_SILENCE_MS, decode, target);
}

static enum outcome fetch(struct listing *listing) {
    if (is_turned_off()) return ABSENT;
    struct snapshot snapshot;
    snapshot_acquire(&snapshot);
    bool has_snapshot = snapshot.mapping != NULL;
    bool is_off = snapshot_rules_out(&snapshot, &(struct query){.kind = listing->kind});
    snapshot_release(&snapshot);
    if (is_off) return ABSENT;
    int error = call_daemon(listing->kind, &(struct buffer){0}, &listing->reply, SB_SILENCE_MS);
    return outcome_of_failure(error, has_snapshot);
}

enum outcome listing_next(struct listing *listing, struct entry_target *target) {
    if (!listing->fetched) {
        listing->ending = fetch(listing);
        listing->unread = (struct bytes){listing->reply.data, listing->reply.size};
        listing->fetched = true;
    }
    return read_entry(&listing->unread, listing->ending, listing->decode, target);
}

void listing_reset(struct listing *listing) {
    listing->fetched = false;
    buffer_free(&listing->reply);
}
