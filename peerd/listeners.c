/* The Unix socket for this host's mounts, and the TCP one for peers. */
#include <event2/listener.h>
#include <fcntl.h>
#include <libgen.h>
#include <sys/file.h>

#include "common/proto/channel.h"
#include "common/sys/message.h"
#include "peerd/peerd.h"

#define LISTENER_OPTIONS (LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC | LEV_OPT_REUSEABLE)
#define BACKLOG (4 * MAX_PEERS)

struct listeners {
	struct evconnlistener *local, *remote;
	struct address address;
	int lock; /* a file beside the socket, locked while a peerd uses that */
};

static bool is_permitted(const struct config *config, uid_t user)
{
	struct error_text error_text;
	uid_t allowed;

	if (user == 0 || user == geteuid())
		return true;
	FOR_EACH_TEXT(name, &config->allow_user)
		if (!user_parse(name, &allowed, &error_text) && user == allowed)
			return true;
	return false;
}

static void on_accepted(struct evconnlistener *listener, int socket, struct sockaddr *from,
			int length, void *argument)
{
	struct peerd *peerd = argument;

	if (listener == peerd->listeners->remote) {
		struct address address = address_of(from, length);

		tune_tcp(socket);
		session_open(peerd, SESSION_ACCEPTED, socket, &address);
	} else if (is_permitted(&peerd->config, unix_peer(socket))) {
		channel_widen(socket);
		session_open(peerd, SESSION_LOCAL, socket, NULL);
	} else {
		log_sparingly("user %u may not attach; add it with allow_user", unix_peer(socket));
		close(socket);
	}
}

static void on_accept_error(struct evconnlistener *listener, void *argument)
{
	(void)listener;
	if (errno == EMFILE && sessions_shed_idle(argument))
		return;
	log_sparingly("cannot accept a connection: %s", strerror(errno));
	/* The connection is still pending, so without a pause the event loop would spin. */
	sleep_for(MILLISECOND);
}

static struct evconnlistener *listen_on(struct peerd *peerd, const void *address, socklen_t length)
{
	struct evconnlistener *listener = evconnlistener_new_bind(
		peerd->base, on_accepted, peerd, LISTENER_OPTIONS, BACKLOG, address, (int)length);

	if (listener)
		evconnlistener_set_error_cb(listener, on_accept_error);
	return listener;
}

static int listen_locally(struct peerd *peerd)
{
	const char *path = peerd->config.socket;
	AUTO_FREE char *directory = must_format("%s", path), *lock = must_format("%s.lock", path);
	struct listeners *listeners = peerd->listeners;
	struct sockaddr_un address;
	struct stat status;
	int error = unix_address(path, &address) ?: make_directories(dirname(directory), 0755);

	if (error)
		return error;
	if (!lstat(path, &status) && !S_ISSOCK(status.st_mode))
		return -ENOTSOCK;
	listeners->lock = open(lock, O_RDONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
	if (listeners->lock < 0 || flock(listeners->lock, LOCK_EX | LOCK_NB) < 0)
		return -errno;
	unlink(path);
	listeners->local = listen_on(peerd, &address, sizeof(address));
	return listeners->local ? 0 : -errno;
}

static int listen_for_peers(struct peerd *peerd, struct error_text *error_text)
{
	struct listeners *listeners = peerd->listeners;
	const char *text = peerd->config.listen;
	struct addrinfo *found;
	struct error_text cause;

	if (endpoint_resolve_local(text, &found, &cause))
		return error_text_set(error_text, -EINVAL, "listen=%s: %s", text, cause.text);
	listeners->address = address_of(found->ai_addr, found->ai_addrlen);
	freeaddrinfo(found);
	listeners->remote = listen_on(peerd, &listeners->address.socket, listeners->address.length);
	return listeners->remote
		       ? 0
		       : error_text_set(error_text, -errno, "listen=%s: %s", text, strerror(errno));
}

int listeners_start(struct peerd *peerd, struct error_text *error_text)
{
	int error;

	peerd->listeners = must_alloc(sizeof(*peerd->listeners));
	peerd->listeners->lock = -1;
	error = listen_locally(peerd);
	if (error)
		return error_text_set(error_text, error, "socket=%s: %s", peerd->config.socket,
				      error == -EWOULDBLOCK ? "another peerd is using it"
				      : error == -ENOTSOCK  ? "something else has that name"
							    : strerror(-error));
	listeners_permit(peerd);
	return *peerd->config.listen ? listen_for_peers(peerd, error_text) : 0;
}

/* The mode is only a first barrier: on_accepted() checks the user of every connection. */
void listeners_permit(struct peerd *peerd)
{
	if (chmod(peerd->config.socket, *peerd->config.allow_user.texts ? 0666 : 0600) < 0)
		log_warning("socket=%s: cannot set its mode: %s", peerd->config.socket,
			    strerror(errno));
}

const struct address *listeners_address(const struct peerd *peerd)
{
	const struct address *address = &peerd->listeners->address;

	return address->host[strspn(address->host, "0.:")] ? address : NULL;
}

void listeners_stop(struct peerd *peerd)
{
	AUTO_FREE struct listeners *listeners = peerd->listeners;

	if (!listeners)
		return;
	if (listeners->local) {
		unlink(peerd->config.socket);
		evconnlistener_free(listeners->local);
	}
	if (listeners->remote)
		evconnlistener_free(listeners->remote);
	close_pointee(&listeners->lock);
}
