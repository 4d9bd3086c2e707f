/* The metrics of this host's mounts and its peerd. vmcachectl(8) lists them. */
#pragma once

#include "vmcachectl/ctl.h"

/* metrics.c: adds to a page of exposition.h. The reply is NULL if there was none. */
void metrics_add_mount(json_t *page, const char *mount_point, const json_t *status);
void metrics_add_peerd(json_t *page, const char *socket, const json_t *report);

/* scrape.c: the caller frees the text. `error_text` stays empty if every mount has answered. */
char *metrics_collect(const struct invocation *invocation, struct error_text *error_text);
