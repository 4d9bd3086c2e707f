/*
 * unix_send SOCKET [COUNT] <BYTES
 *
 * Sends them to a Unix socket, and waits until the other end closes it. With COUNT, it prints so
 * many bytes of the answer instead.
 */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

int main(int argc, char **argv)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	int fd = socket(AF_UNIX, SOCK_STREAM, 0);
	char bytes[4096];

	if (argc != 2 && argc != 3)
		errx(2, "usage: unix_send SOCKET [COUNT] <BYTES");
	snprintf(address.sun_path, sizeof(address.sun_path), "%s", argv[1]);
	if (fd < 0 || connect(fd, (struct sockaddr *)&address, sizeof(address)))
		err(1, "%s", argv[1]);
	for (ssize_t got; (got = read(STDIN_FILENO, bytes, sizeof(bytes))) > 0;)
		if (send(fd, bytes, got, MSG_NOSIGNAL) < 0)
			break;
	if (argc == 3) {
		ssize_t got =
			recv(fd, bytes, strtoul(argv[2], NULL, 10) % sizeof(bytes), MSG_WAITALL);

		return got <= 0 || write(STDOUT_FILENO, bytes, got) != got;
	}
	while (read(fd, bytes, sizeof(bytes)) > 0)
		;
	return 0;
}
