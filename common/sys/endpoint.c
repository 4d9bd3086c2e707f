/* Parses and resolves HOST:PORT. */
#include "common/sys/endpoint.h"

#include <stdio.h>
#include <string.h>

#include "common/base/text.h"

int endpoint_parse(const char *text, struct endpoint *endpoint, struct error_text *error_text)
{
	const char *colon = strrchr(text, ':');
	int length = colon ? (int)(colon - text) : 0;
	bool bracketed = length > 2 && *text == '[' && colon[-1] == ']';

	if (!length || length >= NI_MAXHOST || strcspn(text, " \t,/") < (size_t)length)
		return error_text_set(error_text, -EINVAL, "use HOST:PORT, for one host");
	if (!bracketed && strcspn(text, ":[]") < (size_t)length)
		return error_text_set(error_text, -EINVAL,
				      "write an IPv6 address as [ADDRESS]:PORT");
	if (!text_is_number(colon + 1, UINT16_MAX) || !strtoul(colon + 1, NULL, 10))
		return error_text_set(error_text, -EINVAL,
				      "the port must be a number from 1 to 65535");
	snprintf(endpoint->host, sizeof(endpoint->host), "%.*s", length - 2 * bracketed,
		 text + bracketed);
	snprintf(endpoint->port, sizeof(endpoint->port), "%lu", strtoul(colon + 1, NULL, 10));
	return 0;
}

int endpoint_resolve_local(const char *text, struct addrinfo **found, struct error_text *error_text)
{
	const struct addrinfo hints = { .ai_flags = AI_PASSIVE, .ai_socktype = SOCK_STREAM };
	struct endpoint endpoint;
	int error;

	if (endpoint_parse(text, &endpoint, error_text))
		return -EINVAL;
	error = getaddrinfo(endpoint.host, endpoint.port, &hints, found);
	if (error)
		error_text_set(error_text, 0, "%s", gai_strerror(error));
	return error ? -EINVAL : 0;
}
