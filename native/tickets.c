/*
 * sidbridge-tickets store|renew|destroy UID GID CACHE PRINCIPAL CLOCK-OFFSET
 *
 * Works on a user's ticket cache as that user: keyrings and KCM know their owner by the calling process, and a path
 * that the user controls must never be opened by root. Standard input and output carry frames, each a 32-bit
 * big-endian length and that many bytes. `store` reads the ticket as one frame. `renew` writes each request for the
 * KDC and reads its reply. Exit status: 0 done, 1 failed, 2 wrong call, 3 the cache holds nothing of that principal.
 */
#include <arpa/inet.h>
#include <errno.h>
#include <grp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "context.h"

#define MAX_FRAME (1 << 20)

enum { DONE, FAILED, WRONG_CALL, NO_CACHE };

static krb5_error_code read_frame(krb5_data *frame) {
  uint32_t length;
  if (fread(&length, sizeof length, 1, stdin) != 1 || (length = ntohl(length)) == 0 || length > MAX_FRAME) return EIO;
  *frame = (krb5_data){.length = length, .data = malloc(length)};
  if (frame->data == NULL) return ENOMEM;
  return fread(frame->data, length, 1, stdin) == 1 ? 0 : EIO;
}

static krb5_error_code relay(krb5_context context, void *unused, const krb5_data *realm, const krb5_data *request,
                             krb5_data **replacement, krb5_data **reply) {
  (void)unused, (void)realm, (void)replacement;
  uint32_t length = htonl(request->length);
  if (fwrite(&length, sizeof length, 1, stdout) != 1 || fwrite(request->data, request->length, 1, stdout) != 1 ||
      fflush(stdout) != 0) {
    return EIO;
  }
  krb5_data frame = {0};
  krb5_error_code code = read_frame(&frame);
  if (code == 0) code = krb5_copy_data(context, &frame, reply);
  free(frame.data);
  return code;
}

static krb5_error_code store(krb5_context context, krb5_principal client) {
  krb5_data frame = {0};
  krb5_creds *ticket = NULL;
  krb5_ccache cache = NULL, usual = NULL;
  krb5_error_code code = read_frame(&frame);
  if (code == 0) code = krb5_unmarshal_credentials(context, &frame, &ticket);
  if (code == 0) code = krb5_cc_default(context, &usual);
  const char *type = code == 0 ? krb5_cc_get_type(context, usual) : NULL;
  /* These two name a collection, which keeps the user's tickets for other principals. KCM:UID names one cache. */
  int collection = code == 0 && (strcmp(type, "DIR") == 0 || strcmp(type, "KEYRING") == 0);
  if (collection && krb5_cc_cache_match(context, client, &cache) != 0) {
    code = krb5_cc_new_unique(context, type, NULL, &cache);
  }
  if (code == 0) code = fill_cache(context, collection ? cache : usual, ticket);
  if (code == 0) code = krb5_cc_switch(context, collection ? cache : usual);
  if (cache != NULL) krb5_cc_close(context, cache);
  if (usual != NULL) krb5_cc_close(context, usual);
  krb5_free_creds(context, ticket);
  free(frame.data);
  return code;
}

static krb5_error_code renew(krb5_context context, krb5_principal client) {
  krb5_ccache cache;
  krb5_creds renewed = {0};
  krb5_error_code code = krb5_cc_cache_match(context, client, &cache);
  if (code != 0) return code;
  krb5_set_kdc_send_hook(context, relay, NULL);
  code = krb5_get_renewed_creds(context, &renewed, client, cache, NULL);
  if (code == 0) {
    /* Moving a finished cache into place leaves no moment at which the user has no ticket. */
    krb5_ccache finished = NULL;
    code = krb5_cc_new_unique(context, "MEMORY", NULL, &finished);
    if (code == 0) code = fill_cache(context, finished, &renewed);
    if (code == 0) code = krb5_cc_move(context, finished, cache);
    if (code != 0 && finished != NULL) krb5_cc_destroy(context, finished);
  }
  krb5_free_cred_contents(context, &renewed);
  krb5_cc_close(context, cache);
  return code;
}

static krb5_error_code destroy(krb5_context context, krb5_principal client) {
  krb5_ccache cache;
  krb5_error_code code = krb5_cc_cache_match(context, client, &cache);
  return code != 0 ? code : krb5_cc_destroy(context, cache);
}

/* In /tmp another user may have been first, with a link or with a file that they can read. */
static krb5_error_code check_owner(const char *cache, uid_t uid, int creating) {
  struct stat found;
  if (strncmp(cache, "FILE:", 5) != 0 && strncmp(cache, "DIR:", 4) != 0) return 0;
  const char *path = strchr(cache, ':') + 1;
  /* Making the folder first leaves nobody a moment to slip their own in after the check. */
  if (cache[0] == 'D' && creating && mkdir(path, 0700) != 0 && errno != EEXIST) return errno;
  if (lstat(path, &found) != 0) return errno != ENOENT ? errno : creating ? 0 : KRB5_CC_NOTFOUND;
  return found.st_uid == uid && (cache[0] == 'F' ? S_ISREG(found.st_mode) : S_ISDIR(found.st_mode)) ? 0 : EPERM;
}

static krb5_error_code become(uid_t uid, gid_t gid) {
  umask(077);
  if (setgroups(0, NULL) != 0 || setresgid(gid, gid, gid) != 0 || setresuid(uid, uid, uid) != 0) return errno;
  return prctl(PR_SET_DUMPABLE, 0) == 0 ? 0 : errno;
}

int main(int count, char **words) {
  const char *verb = count == 7 ? words[1] : "";
  krb5_error_code (*action)(krb5_context, krb5_principal) = strcmp(verb, "store") == 0     ? store
                                                            : strcmp(verb, "renew") == 0   ? renew
                                                            : strcmp(verb, "destroy") == 0 ? destroy
                                                                                           : NULL;
  uid_t uid = action == NULL ? 0 : (uid_t)strtoul(words[2], NULL, 10);
  if (uid == 0 || uid == (uid_t)-1) {
    fputs("This program is part of the sidbridge daemon, and is not run by hand.\n", stderr);
    return WRONG_CALL;
  }
  krb5_context context = NULL;
  krb5_principal client = NULL;
  krb5_error_code code = become(uid, (gid_t)strtoul(words[3], NULL, 10));
  if (code == 0) code = check_owner(words[4], uid, action == store);
  if (code == 0) code = new_context(&context);
  if (code == 0) code = set_clock_offset(context, strtoll(words[6], NULL, 10));
  if (code == 0) code = krb5_cc_set_default_name(context, words[4]);
  if (code == 0) code = krb5_parse_name(context, words[5], &client);
  if (code == 0) code = action(context, client);
  if (code != 0) {
    const char *message = krb5_get_error_message(context, code);
    fprintf(stderr, "%s\n", message);
    krb5_free_error_message(context, message);
  }
  krb5_free_principal(context, client);
  krb5_free_context(context);
  return code == 0 ? DONE : action != store && code == KRB5_CC_NOTFOUND ? NO_CACHE : FAILED;
}
