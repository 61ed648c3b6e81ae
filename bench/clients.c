/* clients: one thread for each name on standard input asks the daemon for that user, again and again and with no pause,
 * until standard input ends. They go to the socket as the NSS module does, but pass the snapshot by, so what is timed
 * is the daemon. It prints the times in microseconds, then the first answer for each name. */
#include <pthread.h>
#include <pwd.h>
#include <stdatomic.h>

#include "../nss/call.h"
#include "../nss/entries.h"
#include "timing.h"

enum { MAX_CALLS = 2000000, ANSWER_SIZE = 1100 };

static char *names[MAX_KEYS], answers[MAX_KEYS][ANSWER_SIZE];
static double times[MAX_CALLS];
static atomic_long calls, changed;
static atomic_bool stopping;

static void ask(const char *name, char *answer) {
    struct buffer fields = {0}, reply = {0};
    request_add_text(&fields, SB_FIELD_NAME, name);
    call_daemon(SB_REQUEST_USER_BY_NAME, &fields, &reply, SB_SILENCE_MS);
    strcpy(answer, "no entry");
    struct bytes frames = {reply.data, reply.size}, body;
    struct passwd user;
    char texts[ANSWER_SIZE];
    for (enum sb_reply type; next_frame(&frames, &type, &body);)
        if (type == SB_REPLY_ENTRY && decode_user(body, &(struct entry_target){&user, texts, sizeof texts}) == FOUND)
            snprintf(answer, ANSWER_SIZE, "%s:%u:%u:%s", user.pw_name, user.pw_uid, user.pw_gid, user.pw_shell);
    buffer_free(&fields);
    buffer_free(&reply);
}

static void *keep_asking(void *argument) {
    uintptr_t client = (uintptr_t)argument;
    char answer[ANSWER_SIZE];
    do {
        double started = microseconds();
        ask(names[client], answer);
        long call = calls++;
        if (call < MAX_CALLS) times[call] = microseconds() - started;
        changed += strcmp(answer, answers[client]) != 0;
    } while (!stopping);
    return NULL;
}

int main(void) {
    static pthread_t threads[MAX_KEYS];
    int count = read_keys(names);
    if (count == 0) return 2;
    for (int i = 0; i < count; i++) ask(names[i], answers[i]);
    for (int i = 0; i < count; i++) pthread_create(&threads[i], NULL, keep_asking, (void *)(uintptr_t)i);
    fputs("running\n", stderr);
    while (getchar() != EOF) continue;
    stopping = true;
    for (int i = 0; i < count; i++) pthread_join(threads[i], NULL);
    print_times(times, calls < MAX_CALLS ? calls : MAX_CALLS, changed);
    for (int i = 0; i < count; i++) puts(answers[i]);
    return 0;
}
