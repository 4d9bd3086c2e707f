/* The table of a mount's settings, with their defaults and help, and the checks on their values. */
#include "config/config.h"

#include "common/base/text.h"
#include "common/proto/frame.h"
#include "common/sys/memory.h"
#include "image/rules.h"
#include "tier/tier.h"

static int check_pool(const char *name, struct error_text *error_text)
{
	if (strlen(name) >= POOL_NAME_BYTES)
		return error_text_set(error_text, -EINVAL, "use at most %d bytes",
				      POOL_NAME_BYTES - 1);
	return 0;
}

const struct setting config_table[] = {
	{ SETTING(cache_size, SETTING_MEMORY), .live = true, .initial = "auto",
	  .form = "SIZE|N%|auto",
	  .help = "memory for the cache and its tables; auto is a sixteenth of the host's" },
	{ SETTING(state_dir, SETTING_PATH),
	  .help = "local directory for the index; by default one for each IMAGEDIR" },
	{ SETTING(disk_cache, SETTING_PATH),
	  .help = "directory on a local disk for the disk tier" },
	{ SETTING(disk_cache_size, SETTING_SIZE), .initial = "0",
	  .help = "space that the disk tier may take" },
	{ SETTING(disk_cache_rate, SETTING_SIZE), .live = true, .initial = "0",
	  .help = "bytes a second that may be written to the disk tier; 0 is no limit" },
	{ SETTING(disk_cache_shared, SETTING_SIZE), .initial = "16G",
	  .help = "how much of the disk tier peers are told of" },
	{ SETTING(config, SETTING_PATH),
	  .help = "file of settings, by default " DEFAULT_CONFIG_FILE },
	{ SETTING(compress, SETTING_CHOICE), .live = true, .initial = "auto",
	  CHOICES("auto", "off"), .help = "whether a full cache compresses its colder blocks" },
	{ SETTING(image, SETTING_LIST), .live = true, .check = rule_check,
	  .supersedes = rule_supersedes,
	  .form = "PATTERN[:weight=N][:limit=SIZE][:bypass][:immutable]",
	  .help = "how to treat the images that match; may be repeated" },
	{ SETTING(policy, SETTING_CHOICE), .live = true, .initial = "rescue",
	  CHOICES("rescue", "frequency", "lru"), .help = "which blocks a full cache keeps" },
	{ SETTING(guest_scan, SETTING_CHOICE), .live = true, .initial = "auto",
	  CHOICES("auto", "module", "user", "off"), .help = "how to look into guests' RAM" },
	{ SETTING(scan_cpu, SETTING_PERCENT), .live = true, .initial = "10",
	  .help = "share of one core for the scans of all guests together" },
	{ SETTING(index_rate, SETTING_SIZE), .live = true, .initial = "0",
	  .help = "bytes a second that index, verify and warm may read; 0 is no limit" },
	{ SETTING(auto_index, SETTING_SWITCH), .live = true, .initial = "no",
	  .help = "index new and changed images in the background" },
	{ SETTING(auto_index_rate, SETTING_SIZE), .live = true, .initial = "32M",
	  .help = "bytes a second that background indexing may read; 0 is no limit" },
	{ SETTING(shared_mappings, SETTING_CHOICE), .initial = "auto", CHOICES("auto", "yes", "no"),
	  .help = "whether files can be mapped with MAP_SHARED; auto is yes from Linux 6.9" },
	{ SETTING(peerd_socket, SETTING_PATH), .initial = PEERD_SOCKET,
	  .help = "where to look for this host's peerd" },
	{ SETTING(pool, SETTING_TEXT), .initial = DEFAULT_POOL, .form = "NAME", .check = check_pool,
	  .help = "mounts share blocks only within a pool" },
	{ SETTING(shared_storage, SETTING_SWITCH), .live = true, .initial = "no",
	  .help = "take the digests of images from peers, and so trust them" },
	{ SETTING(share_digests, SETTING_SWITCH), .live = true, .initial = "yes",
	  .help = "tell peers the digests of images, with which they can fetch the contents" },
	{ LOG_LEVEL_SETTING },
	{ 0 },
};

#define SMALLEST_CACHE (16 * KIB)

static int check_tier(const struct config *config, struct error_text *error_text)
{
	uint64_t size = config->disk_cache_size, least = 2 * tier_memory_for(TIER_MIN_BYTES);

	if (!*config->disk_cache && !size)
		return 0;
	if (!*config->disk_cache)
		return error_text_set(
			error_text, -EINVAL,
			"disk_cache_size=%s: the disk tier has no directory; add disk_cache=DIR",
			size_exact(size).text);
	if (!size)
		return error_text_set(
			error_text, -EINVAL,
			"disk_cache=%s: the disk tier has no size; add disk_cache_size=SIZE",
			config->disk_cache);
	if (size < TIER_MIN_BYTES || size > TIER_MAX_BYTES)
		return error_text_set(error_text, -EINVAL,
				      "disk_cache_size=%s: use from 16M to 16T",
				      size_exact(size).text);
	if (config_cache_bytes(config) < least)
		return error_text_set(error_text, -EINVAL,
				      "cache_size=%s: too small for the disk tier's catalog; use "
				      "at least a hundredth of disk_cache_size",
				      size_exact(config_cache_bytes(config)).text);
	return 0;
}

int config_check(const struct config *config, struct error_text *error_text)
{
	uint64_t size = config_cache_bytes(config), memory = memory_limit();

	if (size > memory)
		return error_text_set(error_text, -EINVAL,
				      "cache_size=%s: more than the %s of memory here; use less",
				      size_exact(size).text, size_rounded(memory).text);
	if (size && size < SMALLEST_CACHE)
		return error_text_set(
			error_text, -EINVAL,
			"cache_size=%s: too small to hold a block; add K, M or G, or use 0",
			size_exact(size).text);
	return check_tier(config, error_text);
}

uint64_t config_cache_bytes(const struct config *config)
{
	if (config->cache_size != SIZE_AUTO)
		return config->cache_size;
	return MIN(memory_limit() / 16, 16 * GIB) / MIB * MIB;
}

struct guest_options config_guest_options(const struct config *config)
{
	return (struct guest_options){ config->policy, config->guest_scan, config->scan_cpu };
}
