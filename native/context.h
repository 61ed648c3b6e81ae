#ifndef SIDBRIDGE_CONTEXT_H
#define SIDBRIDGE_CONTEXT_H

#include <krb5.h>
#include <stdint.h>

/* A context that reads no krb5.conf and loads no plug-in. */
krb5_error_code new_context(krb5_context *context);

/* Makes the context keep the KDC's time, which is this far ahead of the host's. */
krb5_error_code set_clock_offset(krb5_context context, int64_t milliseconds);

/* Empties the cache and puts this one credential in it. */
krb5_error_code fill_cache(krb5_context context, krb5_ccache cache, krb5_creds *credential);

#endif
