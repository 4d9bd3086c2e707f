/* Addresses of peers, and TCP sockets. */
#include <netinet/in.h>
#include <netinet/tcp.h>

#include "peerd/peerd.h"

struct address address_of(const struct sockaddr *socket, socklen_t length)
{
	static const char mapped[] = "::ffff:";
	struct address address = { .length = length };
	char port[8] = "";

	memcpy(&address.socket, socket, length);
	getnameinfo(socket, length, address.host, sizeof(address.host), port, sizeof(port),
		    NI_NUMERICHOST | NI_NUMERICSERV);
	/*
	 * A listener on [::] sees IPv4 peers as ::ffff:a.b.c.d, but their certificates have the
	 * plain address.
	 */
	if (!strncmp(address.host, mapped, strlen(mapped)) && strchr(address.host, '.'))
		memmove(address.host, address.host + strlen(mapped),
			sizeof(address.host) - strlen(mapped));
	snprintf(address.text, sizeof(address.text),
		 strchr(address.host, ':') ? "[%s]:%s" : "%s:%s", address.host, port);
	return address;
}

void tune_tcp(int socket)
{
	setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
}

int address_dial(const struct address *address, const struct address *source)
{
	int family = address->socket.ss_family;
	AUTO_CLOSE int fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return -errno;
	tune_tcp(fd);
	/* The other end compares our certificate with the address that we come from. */
	if (source && source->socket.ss_family == family) {
		struct sockaddr_storage any_port = source->socket;

		*(family == AF_INET ? &((struct sockaddr_in *)&any_port)->sin_port
				    : &((struct sockaddr_in6 *)&any_port)->sin6_port) = 0;
		if (bind(fd, (struct sockaddr *)&any_port, source->length) < 0)
			return -errno;
	}
	if (connect(fd, (const struct sockaddr *)&address->socket, address->length) < 0 &&
	    errno != EINPROGRESS)
		return -errno;
	return take_fd(&fd);
}
