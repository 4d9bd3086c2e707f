/* The command line and the settings of peerd. peerd(8) describes them. */
#pragma once

#include "common/settings/settings.h"
#include "common/sys/endpoint.h"

#define DEFAULT_CONFIG_FILE "/etc/vmcachefs/peerd.conf"

struct config {
	char listen[PATH_MAX];
	struct text_list peer;
	char tls_dir[PATH_MAX], tls_issuer[PATH_MAX];
	struct text_list pool_member, pool_lender;
	char socket[PATH_MAX];
	struct text_list allow_user;
	uint64_t lend;
	nanoseconds peer_latency;
	uint64_t summary_memory;
	int log_level;
};

/* Where the settings come from, so that they can be read again. */
struct invocation {
	char *directory; /* the working directory at the start, for relative paths */
	char *file;	 /* NULL for the default, if it exists */
	char *options;
	bool foreground, only_check;
};

/*
 * Returns 0, a negative errno, or 1 if it has printed the help or the version and peerd should
 * exit. Call invocation_free() in every case.
 */
int invocation_parse(int argc, char **argv, struct invocation *invocation,
		     struct error_text *error_text);
void invocation_free(struct invocation *invocation);

/* Applies the defaults, then the file, then the -o options. */
int config_read(const struct invocation *invocation, struct config *config,
		struct error_text *error_text);

/* Accepts a user's name or numeric ID. */
int user_parse(const char *text, uid_t *user, struct error_text *error_text);
