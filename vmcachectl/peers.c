/* `peers`: prints the local peerd's report. */
#include <inttypes.h>

#include "common/base/text.h"
#include "common/proto/frame.h"
#include "vmcachectl/ctl.h"

/* Returns the path of peerd's socket, which the caller frees, or NULL after printing an error. */
static char *choose_socket(const struct invocation *invocation)
{
	AUTO_JSON json_t *reply = NULL;

	if (invocation->options[OPTION_SOCKET])
		return must_format("%s", invocation->options[OPTION_SOCKET]);
	if (!invocation->mounts && !invocation->named_mount)
		return must_format("%s", PEERD_SOCKET);
	reply = call(invocation, json_pack("{ssss}", "command", "get", "key", "peerd_socket"));
	return reply ? must_format("%s", json_string_at(reply, "peerd_socket")) : NULL;
}

static const char *advice(int error)
{
	if (error == -ENOENT || error == -ECONNREFUSED)
		return "; start peerd, or name its socket with --socket";
	if (error == -ECONNRESET || error == -EPIPE || error == -EACCES)
		return "; see its log, and its allow_user setting";
	return "";
}

static struct size_text latency_at(const json_t *peer, const char *path)
{
	return time_rounded((nanoseconds)json_number_at(peer, path) * MICROSECOND);
}

static void print_expiry(const json_t *report, const char *key, const char *subject)
{
	time_t expires = (time_t)json_number_at(report, key);
	char date[32];
	struct tm parts;

	if (expires && gmtime_r(&expires, &parts) && strftime(date, sizeof(date), "%F", &parts)) {
		print_heading("tls");
		printf("%s %s on %s\n", subject, expires < time(NULL) ? "expired" : "expires",
		       date);
	}
}

static void print_credentials(const json_t *report)
{
	const json_t *warning;
	size_t i;

	print_expiry(report, "certificate_expires", "the certificate");
	print_expiry(report, "authority_expires", "its CA's certificate");
	print_expiry(report, "revocations_expire", "the revocation list");
	json_array_foreach(json_at(report, "warnings"), i, warning) {
		AUTO_FREE char *detail = text_printable(json_string_at(warning, "detail"));

		print_heading("tls");
		printf("warning: %s\n", detail);
	}
}

static void print_daemon(const json_t *report)
{
	AUTO_FREE char *listen = text_printable(json_string_at(report, "listen"));

	print_heading("peerd");
	printf("pid %" PRIu64 ", %s%s, has served %s\n", json_number_at(report, "pid"),
	       *listen ? "listens on " : "does not listen", listen,
	       SIZE_AT(report, "served_bytes"));
	print_credentials(report);
	print_heading("summary");
	printf("%s of its own and %s of its peers', of at most %s; %s sent, %s received\n",
	       SIZE_AT(report, "summaries.own_bytes"), SIZE_AT(report, "summaries.peer_bytes"),
	       SIZE_AT(report, "summaries.limit"), SIZE_AT(report, "summaries.sent_bytes"),
	       SIZE_AT(report, "summaries.received_bytes"));
	if (json_number_at(report, "lend.size")) {
		print_heading("lends");
		printf("%s of %s\n", SIZE_AT(report, "lend.bytes"), SIZE_AT(report, "lend.size"));
	}
}

static void print_pools(const json_t *pools)
{
	const json_t *pool;
	size_t i;

	json_array_foreach(pools, i, pool) {
		AUTO_FREE char *name = text_printable(json_string_at(pool, "name"));
		uint64_t mounts = json_number_at(pool, "mounts");

		print_heading("pool");
		printf("%s: %" PRIu64 " mount%s, offers %s\n", name, mounts, mounts == 1 ? "" : "s",
		       size_rounded(json_number_at(pool, "blocks") * BLOCK_BYTES).text);
	}
}

/* The name comes last, so that no length breaks the columns. */
static void print_peer(const json_t *peer)
{
	AUTO_FREE char *state = text_printable(json_string_at(peer, "state"));
	AUTO_FREE char *name = text_printable(json_string_at(peer, "name"));
	AUTO_FREE char *address = text_printable(json_string_at(peer, "address"));
	AUTO_FREE char *error = text_printable(json_string_at(peer, "problem"));

	printf("%-9s %8s %8s %10s %6" PRIu64 " %5" PRIu64 " %5" PRIu64 " %10s  %s", state,
	       latency_at(peer, "latency_us").text, latency_at(peer, "storage_latency_us").text,
	       SIZE_AT(peer, "fetched_bytes"), json_number_at(peer, "false_hits"),
	       json_number_at(peer, "late"), json_number_at(peer, "wrong"),
	       size_rounded(json_number_at(peer, "lent_blocks") * BLOCK_BYTES).text, name);
	if (*address && strncmp(address, name, strlen(name)) != 0)
		printf(" (%s)", address);
	else
		fputs(address + MIN(strlen(name), strlen(address)), stdout);
	printf("%s%s\n", *error ? ": " : "", error);
}

static void print_peers(const json_t *peers)
{
	const json_t *peer;
	size_t i;

	if (json_array_size(peers))
		printf("\n%-9s %8s %8s %10s %6s %5s %5s %10s  %s\n", "STATE", "LATENCY", "STORAGE",
		       "FETCHED", "FALSE", "LATE", "WRONG", "LENT", "PEER");
	else
		puts("\nno peers; name them with peer= in peerd's configuration");
	json_array_foreach(peers, i, peer)
		print_peer(peer);
}

int run_peers(const struct invocation *invocation)
{
	AUTO_FREE char *path = choose_socket(invocation);
	AUTO_JSON json_t *report = NULL;
	int error;

	if (!path)
		return EXIT_FAILURE;
	error = ask_peerd(path, &report);
	if (error) {
		log_error("%s: peerd does not answer: %s%s", path, strerror(-error), advice(error));
		return EXIT_FAILURE;
	}
	if (invocation->options[OPTION_JSON]) {
		print_json(report);
	} else {
		print_daemon(report);
		print_pools(json_at(report, "pools"));
		print_peers(json_at(report, "peers"));
	}
	return EXIT_SUCCESS;
}
