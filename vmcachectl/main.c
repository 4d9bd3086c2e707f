/* vmcachectl's command line, its table of commands, and the commands that need only one request. */
#include <getopt.h>
#include <limits.h>
#include <string.h>

#include "common/base/text.h"
#include "common/base/version.h"
#include "common/block/digest.h"
#include "vmcachectl/ctl.h"

static int run_get(const struct invocation *invocation)
{
	json_t *request = new_request("get"), *value;
	AUTO_JSON json_t *reply = NULL;
	const char *key;

	if (invocation->argc)
		json_put(request, "key", json_text(invocation->argv[0]));
	reply = call(invocation, request);
	json_object_foreach(reply, key, value) {
		AUTO_FREE char *lines = must_format("%s", json_string_value(value) ?: "");

		/* A list has a line for each value. */
		for (char *rest = lines; rest;) {
			AUTO_FREE char *text = text_printable(strsep(&rest, "\n"));

			if (invocation->argc)
				puts(text);
			else
				printf("%s=%s\n", key, text);
		}
	}
	return reply ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int send_plain(const struct invocation *invocation, json_t *request)
{
	AUTO_JSON json_t *reply = call(invocation, request);

	return reply ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int run_set(const struct invocation *invocation)
{
	AUTO_JSON json_t *settings = json_object();

	for (int i = 0; i < invocation->argc; i++) {
		AUTO_FREE char *key = text_valid_utf8(invocation->argv[i]);
		char *equals = strchr(key, '=');
		AUTO_FREE char *value = equals ? text_trimmed(equals + 1) : NULL;

		if (!equals) {
			log_error("%s: expected KEY=VALUE, as one word", key);
			return EXIT_USAGE;
		}
		if (strcmp(key, invocation->argv[i]) != 0) {
			log_error("%s: not UTF-8; in a pattern, ? stands for such a byte", key);
			return EXIT_USAGE;
		}
		*equals = '\0';
		if (!json_object_get(settings, key))
			json_object_set_new(settings, key, json_array());
		json_array_append_new(json_object_get(settings, key), json_string(value));
	}
	return send_plain(invocation, json_pack("{sssO}", "command", "set", "settings", settings));
}

static int run_drop(const struct invocation *invocation)
{
	bool disk = invocation->options[OPTION_DISK];
	AUTO_JSON json_t *reply = call(invocation, new_request(disk ? "drop_disk" : "drop"));

	if (!reply)
		return EXIT_FAILURE;
	printf("dropped %s of cached blocks",
	       size_rounded(json_number_at(reply, "blocks") * BLOCK_BYTES).text);
	if (disk)
		printf(", and %s from the disk tier",
		       size_rounded(json_number_at(reply, "disk_blocks") * BLOCK_BYTES).text);
	puts("; the index is kept");
	return EXIT_SUCCESS;
}

static int run_scan(const struct invocation *invocation)
{
	return send_plain(invocation, json_pack("{sssb}", "command", "scan", "only_due",
						invocation->options[OPTION_DUE] != NULL));
}

static int run_sync(const struct invocation *invocation)
{
	return send_plain(invocation, new_request("sync"));
}

static int upgrade(const struct mount_entry *mount)
{
	AUTO_JSON json_t *reply = call_mount(mount, new_request("upgrade"),
					     mount ? mount->mount_point : NULL, NULL, NULL);
	AUTO_FREE char *program = text_printable(json_string_at(reply, "program"));
	AUTO_FREE char *mount_point = text_printable(mount ? mount->mount_point : "");

	if (reply)
		printf("%s now serves %s, as process %d\n", program, mount_point,
		       (int)json_number_at(reply, "pid"));
	return reply ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int run_upgrade(const struct invocation *invocation)
{
	int status = EXIT_SUCCESS;

	if (!invocation->options[OPTION_ALL] || invocation->named_mount)
		return upgrade(choose_mount(invocation->mounts, invocation->named_mount, NULL));
	/* Probe each mount first, so that one that hangs does not keep the others waiting. */
	FOR_EACH_MOUNT(mount, invocation) {
		struct error_text error_text;
		AUTO_JSON json_t *settings = ask_briefly(mount, "get", &error_text);

		if (!settings)
			log_error("%s", error_text.text);
		status |= settings ? upgrade(mount) : EXIT_FAILURE;
	}
	return status;
}

static const struct command {
	const char *name, *usage, *help;
	int (*run)(const struct invocation *invocation);
	int min_args, max_args;
} commands[] = {
	{ "status", "[--json]", "where reads came from, and what is saved", run_status, 0, 0 },
	{ "top", "[--interval SECONDS] [--count N]", "each guest's rates, live", run_top, 0, 0 },
	{ "get", "[KEY]", "show the settings, or one", run_get, 0, 1 },
	{ "set", "KEY=VALUE...", "change settings until unmounted", run_set, 1, INT_MAX },
	{ "index", "[--rate SIZE] PATH...", "learn the digests of images", run_index, 1, INT_MAX },
	{ "verify", "[--rate SIZE] PATH...", "check the digests against the files", run_verify, 1,
	  INT_MAX },
	{ "warm", "[--disk] [--rate SIZE] [--offset SIZE] [--length SIZE] PATH...",
	  "load images into the cache and the disk tier", run_warm, 1, INT_MAX },
	{ "curve", "[--json] [GUEST]", "misses by cache size, and what size to choose", run_curve,
	  0, 1 },
	{ "drop", "[--disk]", "empty the cache, and with --disk the disk tier", run_drop, 0, 0 },
	{ "scan", "[--due]", "scan now the guests that have done I/O", run_scan, 0, 0 },
	{ "sync", "", "write the index and the disk tier out now", run_sync, 0, 0 },
	{ "metrics", "[--listen ADDR:PORT]", "every mount and peerd, for Prometheus", run_metrics,
	  0, 0 },
	{ "analyze", "[--json] [--rate SIZE] PATH...", "what a cache would save; needs no mount",
	  run_analyze, 1, INT_MAX },
	{ "doctor", "[--json] [IMAGEDIR...]", "check this host and its mounts", run_doctor, 0,
	  INT_MAX },
	{ "upgrade", "[--all]", "switch to the installed program, live", run_upgrade, 0, 0 },
	{ "peers", "[--json] [--socket PATH]", "the other hosts, as peerd sees them", run_peers, 0,
	  0 },
	{ "pki", "[--revoke] DIR HOST...", "make a CA and hosts' certificates, or revoke them",
	  run_pki, 2, INT_MAX },
};

static int print_help(void)
{
	puts("usage: vmcachectl [-m MOUNTPOINT] [COMMAND]\n\n"
	     "-m is needed only with several mounts. With no command, shows the status.\n");
	for (size_t i = 0; i < ARRAY_SIZE(commands); i++)
		printf("  %-7s %-24s%s %s\n", commands[i].name, commands[i].usage,
		       strlen(commands[i].usage) > 24 ? "\n                                  " : "",
		       commands[i].help);
	return EXIT_SUCCESS;
}

/* The first entries are indexed by enum command_option. */
static const struct option options[] = {
	[OPTION_ALL] = { "all", no_argument, NULL, 0 },
	[OPTION_COUNT] = { "count", required_argument, NULL, 0 },
	[OPTION_DISK] = { "disk", no_argument, NULL, 0 },
	[OPTION_DUE] = { "due", no_argument, NULL, 0 },
	[OPTION_INTERVAL] = { "interval", required_argument, NULL, 0 },
	[OPTION_JSON] = { "json", no_argument, NULL, 0 },
	[OPTION_LENGTH] = { "length", required_argument, NULL, 0 },
	[OPTION_LISTEN] = { "listen", required_argument, NULL, 0 },
	[OPTION_OFFSET] = { "offset", required_argument, NULL, 0 },
	[OPTION_RATE] = { "rate", required_argument, NULL, 0 },
	[OPTION_REVOKE] = { "revoke", no_argument, NULL, 0 },
	[OPTION_SOCKET] = { "socket", required_argument, NULL, 0 },
	{ "mount", required_argument, NULL, 'm' },
	{ "help", no_argument, NULL, 'h' },
	{ "version", no_argument, NULL, 'V' },
	{ 0 },
};

bool size_option(const struct invocation *invocation, enum command_option option, uint64_t *size)
{
	const char *text = invocation->options[option];
	struct error_text error_text;

	if (!text || !size_parse(text, size, &error_text))
		return true;
	log_error("--%s %s: %s", options[option].name, text, error_text.text);
	return false;
}

static const struct command *find_command(const char *name)
{
	const struct command *nearest = commands;

	for (size_t i = 0; i < ARRAY_SIZE(commands); i++)
		if (text_distance(name, commands[i].name) < text_distance(name, nearest->name))
			nearest = &commands[i];
	if (!strcmp(name, nearest->name))
		return nearest;
	if (text_distance(name, nearest->name) <= 2)
		log_error("%s: unknown command; did you mean %s?", name, nearest->name);
	else
		log_error("%s: unknown command; see vmcachectl --help", name);
	return NULL;
}

/* A command accepts exactly the options that its usage text mentions. */
static bool fits_usage(const struct command *command, const struct invocation *invocation)
{
	for (size_t i = 0; i < OPTIONS; i++)
		if (invocation->options[i] && !strstr(command->usage, options[i].name))
			return false;
	return invocation->argc >= command->min_args && invocation->argc <= command->max_args;
}

static int dispatch(const char *name, struct invocation *invocation)
{
	CLEANUP(mounts_free) struct mount_entry *mounts = NULL;
	const struct command *command;

	if (!strcmp(name, "help"))
		return print_help();
	command = find_command(name);
	if (!command)
		return EXIT_USAGE;
	if (!fits_usage(command, invocation)) {
		log_error("usage: vmcachectl [-m MOUNTPOINT] %s %s", name, command->usage);
		return EXIT_USAGE;
	}
	invocation->mounts = mounts = mounts_list();
	return command->run(invocation);
}

int main(int argc, char **argv)
{
	struct invocation invocation = { 0 };
	int letter, option, status;
	const char *name;

	while ((letter = getopt_long(argc, argv, ":m:hV", options, &option)) != -1) {
		if (!letter) {
			invocation.options[option] = optarg ?: "";
		} else if (letter == 'm') {
			invocation.named_mount = optarg;
		} else if (letter == 'h') {
			return print_help();
		} else if (letter == 'V') {
			return puts("vmcachectl " VMCACHEFS_VERSION) < 0;
		} else {
			log_error("%s: %s; see vmcachectl --help", argv[optind - 1],
				  letter == ':' ? "its value is missing" : "unknown option");
			return EXIT_USAGE;
		}
	}
	name = optind < argc ? argv[optind++] : "status";
	invocation.argv = argv + optind;
	invocation.argc = argc - optind;
	status = dispatch(name, &invocation);
	if (fflush(stdout) || ferror(stdout)) {
		log_error("cannot write the output: %s", strerror(errno));
		return EXIT_FAILURE;
	}
	return status;
}
