/* The settings of a mount. config_table describes each field of struct config. */
#pragma once

#include "common/settings/settings.h"
#include "guest/guest.h"

#define DEFAULT_CONFIG_FILE "/etc/vmcachefs/vmcachefs.conf"

enum compress {
	COMPRESS_AUTO,
	COMPRESS_OFF,
};

struct config {
	uint64_t cache_size;
	char state_dir[PATH_MAX];
	char config[PATH_MAX];
	int compress, policy, guest_scan, shared_mappings;
	struct text_list image;
	double scan_cpu;
	uint64_t index_rate;
	bool auto_index;
	uint64_t auto_index_rate;
	char disk_cache[PATH_MAX];
	uint64_t disk_cache_size, disk_cache_rate, disk_cache_shared;
	char peerd_socket[PATH_MAX];
	char pool[PATH_MAX];
	bool shared_storage, share_digests;
	int log_level;
};

extern const struct setting config_table[];

/* Rejects settings that parse but cannot work, such as a cache larger than the memory. */
int config_check(const struct config *config, struct error_text *error_text);

/* Returns cache_size in bytes, with "auto" resolved. */
uint64_t config_cache_bytes(const struct config *config);

struct guest_options config_guest_options(const struct config *config);
