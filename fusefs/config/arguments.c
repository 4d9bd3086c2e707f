/* Parses the command line, and sorts the options of -o into settings and options for libfuse. */
#include "config/arguments.h"

#include <fnmatch.h>
#include <getopt.h>
#include <string.h>

#include "common/base/version.h"

#define USAGE "vmcachefs [-f] IMAGEDIR MOUNTPOINT [-o KEY=VALUE,...]"

/* Options that are passed on to libfuse, as fnmatch() patterns. */
static const char *const fuse_options[] = {
	"ro",		"rw",	     "suid",	    "nosuid",	    "dev",
	"nodev",	"exec",	     "noexec",	    "sync",	    "async",
	"dirsync",	"debug",     "allow_other", "allow_root",   "fsname=*",
	"auto_unmount", "context=*", "fscontext=*", "defcontext=*", "rootcontext=*",
	NULL,
};

/* The last of these decides. Only "noatime" is passed on, since libfuse 3.15 refuses "atime". */
static const char *const atime_options[] = { "noatime", "atime", "relatime", "strictatime", NULL };

/* Options that are accepted and ignored: they are for mount(8) or systemd, or always in force. */
static const char *const ignored_options[] = {
	"defaults",	 "auto",       "noauto",
	"user",		 "user=*",     "users",
	"nouser",	 "owner",      "group",
	"nofail",	 "_netdev",    "x-*",
	"X-*",		 "comment=*",  "norelatime",
	"nostrictatime", "diratime",   "nodiratime",
	"lazytime",	 "nolazytime", "default_permissions",
	"direct_io",	 NULL,
};

static void print_help(void)
{
	puts("usage: " USAGE "\n"
	     "       vmcachefs -t [IMAGEDIR MOUNTPOINT] [-o KEY=VALUE,...]\n\n"
	     "Serves the VM images in IMAGEDIR at MOUNTPOINT, through a deduplicated cache.\n"
	     "The two may be the same directory.\n\n"
	     "  -f, --foreground   stay in the foreground, and log to standard error\n"
	     "  -t, --check        check the settings, and exit without mounting\n"
	     "  -o KEY=VALUE,...   settings, and mount options such as ro or allow_other\n"
	     "  -h, --help\n"
	     "  -V, --version\n\n"
	     "Settings:");
	settings_print_help(config_table, stdout);
}

static bool is_listed(const char *const *patterns, const char *option)
{
	while (*patterns && fnmatch(*patterns, option, 0))
		patterns++;
	return *patterns;
}

static void add_fuse_option(struct arguments *arguments, const char *key, const char *value)
{
	AUTO_FREE char *before = arguments->fuse_options;
	AUTO_FREE char *escaped = must_alloc(2 * strlen(value) + 1);

	for (char *end = escaped; *value; *end++ = *value++)
		if (*value == ',' || *value == '\\')
			*end++ = '\\';
	arguments->fuse_options = must_format("%s,%s%s", before, key, escaped);
}

static int apply_settings(struct config *config, const char *list, struct error_text *error_text)
{
	AUTO_FREE char *copy = must_format("%s", list);
	int error = 0;

	for (char *rest = copy, *option; !error && (option = settings_next_option(&rest));)
		if (*option && !is_listed(fuse_options, option) &&
		    !is_listed(atime_options, option) && !is_listed(ignored_options, option))
			error = settings_apply_option(config_table, config, option, error_text);
	return error;
}

/* -o can name the config file and also overrides it, so it is applied both before and after. */
static int read_settings(struct config *config, const char *list, struct error_text *error_text)
{
	int error;

	settings_defaults(config_table, config);
	error = apply_settings(config, list, error_text);
	if (error)
		return error;
	if (!*config->config && !access(DEFAULT_CONFIG_FILE, F_OK))
		memcpy(config->config, DEFAULT_CONFIG_FILE, sizeof(DEFAULT_CONFIG_FILE));
	if (*config->config)
		error = settings_load(config_table, config, config->config, error_text);
	return error ?: apply_settings(config, list, error_text) ?: config_check(config, error_text);
}

static void collect_fuse_options(struct arguments *arguments, const char *list)
{
	AUTO_FREE char *copy = must_format("%s", list);
	/* A mount by root is open to other users by default, since libvirt runs QEMU as one. */
	bool allow_other = !geteuid(), no_atime = false;

	arguments->fuse_options = must_format("subtype=vmcachefs,default_permissions");
	add_fuse_option(arguments, "fsname=", arguments->image_dir);
	for (char *rest = copy, *option; (option = settings_next_option(&rest));) {
		if (is_listed(fuse_options, option))
			add_fuse_option(arguments, "", option);
		if (!strcmp(option, "allow_root"))
			allow_other = false;
		if (is_listed(atime_options, option))
			no_atime = !strcmp(option, "noatime");
	}
	if (no_atime)
		add_fuse_option(arguments, "", "noatime");
	if (allow_other)
		add_fuse_option(arguments, "", "allow_other");
}

static int resolve_directory(const char *what, const char *path, char *canonical,
			     struct error_text *error_text)
{
	struct stat status;

	if (!realpath(path, canonical) || stat(canonical, &status) < 0)
		return error_text_set(error_text, -errno, "%s %s: %s%s", what, path,
				      strerror(errno),
				      errno == ENOTCONN ? "; unmount the dead mount first" : "");
	if (!S_ISDIR(status.st_mode))
		return error_text_set(error_text, -ENOTDIR, "%s %s: Not a directory", what, path);
	return 0;
}

static int resolve_directories(char **paths, struct arguments *arguments,
			       struct error_text *error_text)
{
	int error = resolve_directory("image directory", paths[0], arguments->image_dir, error_text)
			    ?: resolve_directory("mount point", paths[1], arguments->mount_point,
						 error_text);

	/* A mount in place works because the image directory is opened before it is mounted on. */
	if (error || !strcmp(arguments->mount_point, arguments->image_dir))
		return error;
	if (path_below(arguments->mount_point, arguments->image_dir))
		return error_text_set(
			error_text, -EINVAL,
			"mount point %s is inside the image directory %s; choose one outside",
			arguments->mount_point, arguments->image_dir);
	if (path_below(arguments->image_dir, arguments->mount_point))
		return error_text_set(
			error_text, -EINVAL,
			"mount point %s would hide the image directory %s; choose another",
			arguments->mount_point, arguments->image_dir);
	return 0;
}

/* It goes by names alone, since the tier's disk may be stalled. The tier itself follows links. */
static int check_tier_directory(const struct arguments *arguments, struct error_text *error_text)
{
	if (!path_below(arguments->config.disk_cache, arguments->mount_point))
		return 0;
	return error_text_set(error_text, -EINVAL,
			      "disk_cache=%s: it is inside the mount; choose another",
			      arguments->config.disk_cache);
}

int arguments_parse(int argc, char **argv, struct arguments *arguments,
		    struct error_text *error_text)
{
	static const struct option long_options[] = {
		{ "foreground", no_argument, NULL, 'f' },
		{ "check", no_argument, NULL, 't' },
		{ "help", no_argument, NULL, 'h' },
		{ "version", no_argument, NULL, 'V' },
		{ 0 },
	};
	AUTO_FREE char *list = must_format("%s", "");
	AUTO_FREE char *directory = get_current_dir_name();
	int letter, error;

	while ((letter = getopt_long(argc, argv, ":fdto:hVnsv", long_options, NULL)) != -1) {
		if (letter == 'o' || letter == 'd') {
			AUTO_FREE char *shorter = list;

			list = must_format("%s,%s", shorter, letter == 'o' ? optarg : "debug");
		} else if (letter == 'h') {
			print_help();
			return 1;
		} else if (letter == 'V') {
			puts("vmcachefs " VMCACHEFS_VERSION);
			return 1;
		} else if (letter == '?' || letter == ':') {
			return error_text_set(
				error_text, -EINVAL, "%s: %s; usage: " USAGE, argv[optind - 1],
				letter == ':' ? "its value is missing" : "unknown option");
		}
		arguments->foreground |= letter == 'f' || letter == 'd';
		arguments->only_check |= letter == 't';
	}
	if (arguments->only_check && optind == argc)
		return read_settings(&arguments->config, list, error_text);
	if (argc - optind != 2)
		return error_text_set(error_text, -EINVAL, "%s; usage: " USAGE,
				      argc - optind > 2	   ? "too many arguments"
				      : argc - optind == 1 ? "MOUNTPOINT is missing"
							   : "IMAGEDIR and MOUNTPOINT are missing");
	error = read_settings(&arguments->config, list, error_text)
			?: resolve_directories(argv + optind, arguments, error_text);
	if (!error)
		error = settings_anchor(config_table, &arguments->config, directory, error_text);
	if (!error && *arguments->config.disk_cache == '/')
		error = check_tier_directory(arguments, error_text);
	if (!error)
		collect_fuse_options(arguments, list);
	return error;
}
