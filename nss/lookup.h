/* Where an answer comes from: the snapshot, the local files (only ever to say "not ours"), then the daemon. */
#ifndef SIDBRIDGE_LOOKUP_H
#define SIDBRIDGE_LOOKUP_H

#include "call.h"
#include "entries.h"
#include "snapshot.h"

enum outcome look_up(const struct query *query, decoder *decode, void *target);

/* A listing is fetched whole at its first entry, so that no connection stays open between calls or across a fork. */
struct listing {
    const enum sb_request kind;
    decoder *const decode;
    bool fetched;
    enum outcome ending;
    struct buffer reply;
    struct bytes unread;
};

/* Stays on an entry until it has fitted. */
enum outcome listing_next(struct listing *listing, struct entry_target *target);
void listing_reset(struct listing *listing);

#endif
