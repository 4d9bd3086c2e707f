#include "control/commands.h"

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
	setting = settings_find(config_table, key, &call->problem);
	if (setting)
		put_setting(call, setting);
	return setting ? 0 : -EINVAL;
}

static void put_into_effect(const struct control_target *target, const struct config *wanted)
{
	image_set_trust_peers(target->images, wanted->shared_storage);
	if (config_cache_bytes(wanted) < config_cache_bytes(target->config))
		image_set_forget_hearsay(target->images);
	if (config_cache_bytes(wanted) != config_cache_bytes(target->config))
		cache_resize(target->cache, config_cache_bytes(wanted));
	cache_use_compression(target->cache, wanted->compress == COMPRESS_AUTO);
	guest_set_configure(target->guests, config_guest_options(wanted));
	guest_set_fit(target->guests);
	image_set_use_rules(target->images, &wanted->image);
	log_set_level(wanted->log_level);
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
				     &call->problem);
	json_array_foreach(values, i, value) {
		if (setting_parse(setting, wanted, json_string_value(value) ?: "", &call->problem))
			return -EINVAL;
	}
	return 0;
}

/* All of them, or none. */
static int command_set(struct call *call)
{
	AUTO_FREE struct config *wanted = must_alloc(sizeof(*wanted));
	const char *key;
	json_t *value;
	WITH_LOCK(call->config_lock);

	*wanted = *call->target->config;
	json_object_foreach(json_at(call->request, "settings"), key, value) {
		const struct setting *setting = settings_find(config_table, key, &call->problem);

		if (setting && !setting->live)
			return problem_set(&call->problem, -EINVAL,
					   "%s cannot change while mounted; give it with -o", key);
		if (!setting || take_values(call, setting, wanted, value))
			return -EINVAL;
	}
	if (config_check(wanted, &call->problem))
		return -EINVAL;
	put_into_effect(call->target, wanted);
	return 0;
}

static int command_drop(struct call *call)
{
	json_put_number(call->reply, "blocks", cache_usage(call->target->cache).blocks);
	cache_drop(call->target->cache);
	return 0;
}

static int command_sync(struct call *call)
{
	int error = image_set_sync(call->target->images);

	return error ? problem_set(&call->problem, error,
				   "the index was not fully written: %s; see the mount's log",
				   strerror(-error))
		     : 0;
}

int command_run(struct call *call)
{
	static const struct {
		const char *name;
		int (*run)(struct call *call);
	} commands[] = {
		{ "status", command_status }, { "get", command_get },
		{ "set", command_set },	      { "index", command_index },
		{ "verify", command_verify }, { "drop", command_drop },
		{ "sync", command_sync },     { "warm", command_warm },
		{ "curve", command_curve },
	};
	const char *name = json_string_at(call->request, "command");

	for (size_t i = 0; i < ARRAY_SIZE(commands); i++)
		if (!strcmp(name, commands[i].name))
			return commands[i].run(call);
	if (!*name)
		return problem_set(&call->problem, -EINVAL,
				   "the request is not one line of JSON with a command");
	return problem_set(&call->problem, -EINVAL, "%s: this mount has no such command", name);
}
