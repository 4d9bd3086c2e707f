/* The table of peerd's settings, and the parsing of its command line. */
#include "peerd/config.h"

#include <arpa/inet.h>
#include <getopt.h>
#include <pwd.h>

#include "common/base/text.h"
#include "common/base/version.h"
#include "common/proto/frame.h"
#include "common/sys/memory.h"

#define USAGE "peerd [-f | -t] [-c FILE] [-o KEY=VALUE,...]"

int user_parse(const char *text, uid_t *user, struct error_text *error_text)
{
	const struct passwd *entry = text_is_number(text, UINT32_MAX - 1) ? NULL : getpwnam(text);

	if (!entry && !text_is_number(text, UINT32_MAX - 1))
		return error_text_set(error_text, -ENOENT, "there is no such user");
	*user = entry ? entry->pw_uid : strtoul(text, NULL, 10);
	return 0;
}

static int check_endpoint(const char *text, struct error_text *error_text)
{
	return endpoint_parse(text, &(struct endpoint){ 0 }, error_text);
}

static int check_user(const char *text, struct error_text *error_text)
{
	return user_parse(text, &(uid_t){ 0 }, error_text);
}

/* A pool's name may have a slash, and a host's cannot. */
static int check_pool_entry(const char *text, struct error_text *error_text)
{
	const char *slash = strrchr(text, '/');
	size_t length = slash ? (size_t)(slash - text) : 0;
	struct in6_addr address;

	if (!length || !slash[1] || strpbrk(slash, " \t,*[") || slash[1] == '.' ||
	    (strchr(slash, ':') && inet_pton(AF_INET6, slash + 1, &address) != 1))
		return error_text_set(error_text, -EINVAL,
				      "use POOL/HOST, with one name or address from the host's "
				      "certificate and no port");
	if (length >= POOL_NAME_BYTES)
		return error_text_set(error_text, -EINVAL, "a pool's name has at most %d bytes",
				      POOL_NAME_BYTES - 1);
	if (length == strlen(DEFAULT_POOL) && !strncmp(text, DEFAULT_POOL, length))
		return error_text_set(
			error_text, -EINVAL,
			"the default pool is open to all hosts; mount with pool=NAME");
	return 0;
}

static const struct setting table[] = {
	{ SETTING(listen, SETTING_TEXT), .form = "ADDR:PORT", .check = check_endpoint,
	  .help = "where peers reach this host; without it, they cannot" },
	{ SETTING(peer, SETTING_LIST), .form = "HOST:PORT", .check = check_endpoint,
	  .help = "a peer, or a name for several; repeatable" },
	{ SETTING(tls_dir, SETTING_PATH), .initial = "/etc/vmcachefs/tls",
	  .help = "directory with ca.pem, cert.pem, key.pem and perhaps crl.pem" },
	{ SETTING(tls_issuer, SETTING_PATH),
	  .help = "certificates of the only CAs that may have issued a peer's" },
	{ SETTING(pool_member, SETTING_LIST), .form = "POOL/HOST", .check = check_pool_entry,
	  .help = "a host that may use the pool, which then admits no others; repeatable" },
	{ SETTING(pool_lender, SETTING_LIST), .form = "POOL/HOST", .check = check_pool_entry,
	  .help = "a host that may keep the pool's blocks, which no other then does; repeatable" },
	{ SETTING(socket, SETTING_PATH), .initial = PEERD_SOCKET,
	  .help = "where this host's mounts attach" },
	{ SETTING(allow_user, SETTING_LIST), .form = "USER", .check = check_user,
	  .help = "who may attach, beside root and peerd's own user; repeatable" },
	{ SETTING(lend, SETTING_MEMORY), .initial = "0",
	  .help = "memory for blocks that peers evict" },
	{ SETTING(peer_latency, SETTING_DURATION), .initial = "5ms",
	  .help = "a peer that is slower than this and than the storage is not asked" },
	{ SETTING(summary_memory, SETTING_MEMORY), .initial = "512M",
	  .help = "the most memory for knowing who holds what" },
	{ LOG_LEVEL_SETTING },
	{ 0 },
};

static int print_help(void)
{
	puts("usage: " USAGE "\n\n"
	     "Shares the blocks of this host's vmcachefs mounts with other hosts, over TLS.\n\n"
	     "  -f, --foreground   stay in the foreground, and log to standard error\n"
	     "  -t, --check        check the settings and certificates, and exit\n"
	     "  -c, --config FILE  settings; by default " DEFAULT_CONFIG_FILE "\n"
	     "  -o KEY=VALUE,...   settings, over those of the file\n"
	     "  -h, --help\n"
	     "  -V, --version\n\n"
	     "Settings:");
	settings_print_help(table, stdout);
	return 1;
}

static char *absolute(const struct invocation *invocation, const char *path)
{
	return *path == '/' ? must_format("%s", path)
			    : must_format("%s/%s", invocation->directory, path);
}

int invocation_parse(int argc, char **argv, struct invocation *invocation,
		     struct error_text *error_text)
{
	static const struct option options[] = {
		{ "config", required_argument, NULL, 'c' }, { "version", no_argument, NULL, 'V' },
		{ "foreground", no_argument, NULL, 'f' },   { "check", no_argument, NULL, 't' },
		{ "help", no_argument, NULL, 'h' },	    { 0 },
	};

	invocation->directory = get_current_dir_name() ?: must_format("/");
	invocation->options = must_format("%s", "");
	for (int letter; (letter = getopt_long(argc, argv, ":ftc:o:hV", options, NULL)) != -1;) {
		char *before = invocation->options;

		switch (letter) {
		case 'f':
			invocation->foreground = true;
			break;
		case 't':
			invocation->only_check = true;
			break;
		case 'c':
			free(invocation->file);
			invocation->file = absolute(invocation, optarg);
			break;
		case 'o':
			invocation->options = must_format("%s,%s", before, optarg);
			free(before);
			break;
		case 'h':
			return print_help();
		case 'V':
			puts("peerd " VMCACHEFS_VERSION);
			return 1;
		default:
			return error_text_set(
				error_text, -EINVAL, "%s: %s; usage: " USAGE, argv[optind - 1],
				letter == ':' ? "its value is missing" : "unknown option");
		}
	}
	if (optind < argc)
		return error_text_set(error_text, -EINVAL, "%s: unexpected; usage: " USAGE,
				      argv[optind]);
	return 0;
}

void invocation_free(struct invocation *invocation)
{
	free(invocation->directory);
	free(invocation->file);
	free(invocation->options);
}

int config_read(const struct invocation *invocation, struct config *config,
		struct error_text *error_text)
{
	AUTO_FREE char *options = must_format("%s", invocation->options);
	int error = 0;

	memset(config, 0, sizeof(*config));
	settings_defaults(table, config);
	if (invocation->file || !access(DEFAULT_CONFIG_FILE, F_OK))
		error = settings_load(table, config, invocation->file ?: DEFAULT_CONFIG_FILE,
				      error_text);
	for (char *rest = options, *option; !error && (option = settings_next_option(&rest));)
		if (*option)
			error = settings_apply_option(table, config, option, error_text);
	if (!error && config->lend > memory_limit())
		return error_text_set(
			error_text, -EINVAL, "lend=%s: more than the %s of memory here; use less",
			size_exact(config->lend).text, size_rounded(memory_limit()).text);
	return error ?: settings_anchor(table, config, invocation->directory, error_text);
}
