/* Dispatches control requests, and implements the short commands, `get` and `set` among them. */
#include "control/commands.h"

#include "common/base/text.h"
#include "handover/fd_store.h"

static void put_setting(struct call *call, const struct setting *setting)
{
	AUTO_FREE char *value = setting_format(setting, call->target->config);

	json_put(call->reply, setting->name, json_text(value));
}

static int command_get(struct call *call)
{
	const char *key = json_string_at(call->request, "key");
	const struct setting *setting;
	WITH_LOCK(call->config_lock);

	if (!*key) {
		for (setting = config_table; setting->name; setting++)
			put_setting(call, setting);
		return 0;
	}
	setting = settings_find(config_table, key, &call->error_text);
	if (setting)
		put_setting(call, setting);
	return setting ? 0 : -EINVAL;
}

void control_configure(const struct control_target *target, const struct config *config)
{
	static const struct text_list bypass_all = { "*:bypass" };

	log_set_level(config->log_level);
	image_set_use_rules(target->images, target->passing ? &bypass_all : &config->image);
	/* The rest concerns the cache, guests and peers, which a pass-through worker leaves out. */
	if (target->passing)
		return;
	image_set_trust_peers(target->images, config->shared_storage);
	image_set_share_digests(target->images, config->share_digests);
	cache_use_compression(target->cache, config->compress == COMPRESS_AUTO);
	image_set_auto_index(target->images, config->auto_index, config->auto_index_rate);
	tier_set_rate(target->tier, config->disk_cache_rate);
	guest_set_configure(target->guests, config_guest_options(config));
}

/* Applies checked settings, and saves them in the fd store so that the next worker has them. */
static void put_into_effect(const struct control_target *target, const struct config *wanted)
{
	size_t length;
	AUTO_FREE char *texts = settings_serialize(config_table, wanted, &length);
	uint64_t size = config_cache_bytes(wanted), old_size = config_cache_bytes(target->config);

	fd_store_put(RECORD_SETTINGS, 0, texts, length, -1);
	if (size < old_size)
		image_set_forget_remote_digests(target->images);
	if (size != old_size && !target->passing)
		cache_resize(target->cache, size);
	guest_set_fit(target->guests);
	control_configure(target, wanted);
	*target->config = *wanted;
}

/* A key that was given several times has an array of values. */
static int take_values(struct call *call, const struct setting *setting, struct config *wanted,
		       const json_t *values)
{
	const json_t *value;
	size_t i;

	if (!json_is_array(values))
		return setting_parse(setting, wanted, json_string_value(values) ?: "",
				     &call->error_text);
	json_array_foreach(values, i, value) {
		if (setting_parse(setting, wanted, json_string_value(value) ?: "",
				  &call->error_text))
			return -EINVAL;
	}
	return 0;
}

/* Changes all the given settings, or none if any of them is refused. */
static int change_settings(struct call *call)
{
	AUTO_FREE struct config *wanted = must_alloc(sizeof(*wanted));
	uint64_t least = 2 * tier_usage(call->target->tier).memory_bytes;
	const char *key;
	json_t *value;
	WITH_LOCK(call->config_lock);

	*wanted = *call->target->config;
	json_object_foreach(json_at(call->request, "settings"), key, value) {
		const struct setting *setting = settings_find(config_table, key, &call->error_text);

		if (setting && !setting->live)
			return error_text_set(&call->error_text, -EINVAL,
					      "%s cannot change while mounted; give it with -o",
					      key);
		if (!setting || take_values(call, setting, wanted, value))
			return -EINVAL;
	}
	if (config_check(wanted, &call->error_text))
		return -EINVAL;
	if (config_cache_bytes(wanted) < least)
		return error_text_set(&call->error_text, -EINVAL,
				      "cache_size=%s: the disk tier's catalog may take only half "
				      "of it; use at least %s",
				      size_exact(config_cache_bytes(wanted)).text,
				      size_exact(roundup(least, KIB)).text);
	put_into_effect(call->target, wanted);
	return 0;
}

static int command_set(struct call *call)
{
	int error = change_settings(call);

	if (!error && json_at(call->request, "settings.image"))
		image_set_record_promises(call->target->images);
	return error;
}

int require_tier(struct call *call)
{
	enum tier_state state = tier_usage(call->target->tier).state;

	if (state != TIER_OFF && state != TIER_UNUSABLE)
		return 0;
	return error_text_set(&call->error_text, -ENODEV,
			      state == TIER_OFF
				      ? "this mount has no disk tier; see the disk_cache setting"
				      : "the disk tier cannot be used; see the mount's log");
}

static int command_drop(struct call *call)
{
	json_put_number(call->reply, "blocks", cache_usage(call->target->cache).blocks);
	cache_drop(call->target->cache);
	return 0;
}

/* RAM goes first, since hits there would be offered to the tier again. */
static int command_drop_disk(struct call *call)
{
	json_put_number(call->reply, "disk_blocks", tier_usage(call->target->tier).blocks);
	if (require_tier(call))
		return -ENODEV;
	command_drop(call);
	return tier_drop(call->target->tier)
		       ? 0
		       : error_text_set(&call->error_text, -EIO,
					"the disk tier was not emptied, since its disk fails or "
					"does not answer");
}

static int command_scan(struct call *call)
{
	int error =
		guest_set_scan(call->target->guests,
			       json_is_true(json_at(call->request, "only_due")), call->stopping);

	return error ? error_text_set(&call->error_text, error,
				      "a guest's memory does not answer, so its scan has not ended")
		     : 0;
}

static int command_sync(struct call *call)
{
	int error = image_set_sync(call->target->images);

	if (!tier_sync(call->target->tier) && !error)
		return error_text_set(&call->error_text, -ETIMEDOUT,
				      "the index is written, but the disk tier does not answer");
	return error ? error_text_set(&call->error_text, error,
				      "the index was not fully written: %s; see the mount's log",
				      strerror(-error))
		     : 0;
}

static int command_upgrade(struct call *call)
{
	if (!fd_store_supervisor() || fd_store_ask_for_upgrade(call->socket))
		return error_text_set(&call->error_text, -ESRCH,
				      "the supervisor has gone, so only a remount can upgrade");
	return COMMAND_PASSED_ON;
}

int command_run(struct call *call)
{
	static const struct {
		const char *name;
		int (*run)(struct call *call);
	} commands[] = {
		{ "status", command_status },
		{ "get", command_get },
		{ "set", command_set },
		{ "index", command_index },
		{ "verify", command_verify },
		{ "drop", command_drop },
		{ "sync", command_sync },
		{ "warm", command_warm },
		{ "curve", command_curve },
		{ "upgrade", command_upgrade },
		{ "scan", command_scan },
		{ "drop_disk", command_drop_disk },
		{ "warm_disk", command_warm_disk },
	};
	const char *name = json_string_at(call->request, "command");

	for (size_t i = 0; i < ARRAY_SIZE(commands); i++)
		if (!strcmp(name, commands[i].name))
			return commands[i].run(call);
	if (!*name)
		return error_text_set(&call->error_text, -EINVAL,
				      "the request is not one line of JSON with a command");
	return error_text_set(&call->error_text, -EINVAL, "%s: this mount has no such command",
			      name);
}
