/* The settings of peerd. */
#pragma once

#include "common/settings/settings.h"
#include "common/sys/endpoint.h"

#define DEFAULT_CONFIG_FILE "/etc/vmcachefs/peerd.conf"

struct config {
	char listen[PATH_MAX];
	struct text_list peer;
	char tls_dir[PATH_MAX];
	char socket[PATH_MAX];
	struct text_list allow_user;
	uint64_t lend;
	nanoseconds peer_latency;
	uint64_t summary_memory;
	int log_level;
};

/* Where the settings come from, so that they can be read again. */
struct invocation {
	char *directory; /* that relative paths start from */
	char *file;	 /* NULL for the default, if it exists */
	char *options;
	bool foreground;
};

/* Returns 1 if there is nothing left to do. Free the invocation whatever it returns. */
int invocation_parse(int count, char **words, struct invocation *invocation,
		     struct error_text *error_text);
void invocation_free(struct invocation *invocation);

int config_read(const struct invocation *invocation, struct config *config,
		struct error_text *error_text);

/* A name or a number. */
int user_parse(const char *text, uid_t *user, struct error_text *error_text);
