/*
 * Opens FILE with O_DIRECT, and makes the requests that it reads from standard input, as QEMU
 * would. It prints one line for each: the result, or the error's name, such as EIO.
 *
 *   lock                          takes the locks of a guest's disk
 *   unlock
 *   write OFFSET LENGTH LETTER [COUNT [PAUSE_MS]]
 *                                 synchronous writes, one behind the other; prints how many worked
 *   submit OFFSET LENGTH LETTER   starts a write with Linux AIO
 *   reap                          waits for those, and prints their results in order
 *   read OFFSET LENGTH            with Linux AIO; prints the length and the first and last letter
 *   zero OFFSET LENGTH            punches a hole
 *   truncate SIZE
 *   flush
 *   reopen                        closes the file and opens it again
 *
 * The letter 0 stands for zeros.
 */
#include <err.h>
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>

#include "tests/tools/guest_locks.h"

#define MAX_IN_FLIGHT 16
#define MAX_LENGTH (2 * MIB)

static _Alignas(4096) char buffers[MAX_IN_FLIGHT][MAX_LENGTH];
static aio_context_t context;
static size_t in_flight;
static const char *path;
static int disk;

static long next_number(long otherwise)
{
	const char *word = strtok(NULL, " \n");

	return word ? strtol(word, NULL, 10) : otherwise;
}

/* Parses an offset, a length and perhaps a letter, which fills the next free buffer. */
static struct iocb next_request(int opcode)
{
	struct iocb request = { .aio_data = in_flight,
				.aio_lio_opcode = opcode,
				.aio_fildes = disk };
	const char *letter;

	request.aio_offset = next_number(0);
	request.aio_nbytes = next_number(0);
	letter = strtok(NULL, " \n");
	if (in_flight == MAX_IN_FLIGHT || request.aio_nbytes > MAX_LENGTH)
		errx(2, "too many requests, or too long a one");
	request.aio_buf = (uintptr_t)memset(
		buffers[in_flight], letter && *letter != '0' ? *letter : 0, request.aio_nbytes);
	return request;
}

static void print_result(long result, const char *ending)
{
	if (result < 0)
		printf("%s%s", strerrorname_np((int)-result), ending);
	else
		printf("%ld%s", result, ending);
}

static int submit(struct iocb request)
{
	if (syscall(SYS_io_submit, context, 1, &(struct iocb *){ &request }) != 1)
		err(1, "io_submit");
	in_flight++;
	return 0;
}

static size_t reap(long results[MAX_IN_FLIGHT])
{
	size_t count = in_flight;
	struct io_event event;

	for (; in_flight; in_flight--) {
		if (TEMP_FAILURE_RETRY(syscall(SYS_io_getevents, context, 1, 1, &event, NULL)) != 1)
			err(1, "io_getevents");
		results[event.data] = event.res;
	}
	return count;
}

static void reap_and_print(void)
{
	long results[MAX_IN_FLIGHT] = { 0 };
	size_t count = reap(results);

	for (size_t i = 0; i < count; i++)
		print_result(results[i], i + 1 < count ? " " : "\n");
}

static void read_and_print(void)
{
	long results[MAX_IN_FLIGHT] = { 0 };
	size_t last;

	submit(next_request(IOCB_CMD_PREAD));
	last = reap(results) - 1;
	print_result(results[last], results[last] > 0 ? " " : "\n");
	if (results[last] > 0)
		printf("%c%c\n", buffers[last][0] ? buffers[last][0] : '0',
		       buffers[last][results[last] - 1] ? buffers[last][results[last] - 1] : '0');
}

static long write_in_turn(void)
{
	struct iocb request = next_request(IOCB_CMD_PWRITE);
	long count = next_number(1), pause_ms = next_number(0);
	ssize_t length = (ssize_t)request.aio_nbytes;

	for (long i = 0; i < count; i++) {
		ssize_t written =
			pwrite(disk, buffers[in_flight], length, request.aio_offset + i * length);

		if (written != length)
			return written < 0 ? -errno : i;
		usleep(pause_ms * 1000);
	}
	return count;
}

static int punch_hole(void)
{
	struct iocb request = next_request(IOCB_CMD_NOOP);

	return checked(fallocate(disk, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
				 request.aio_offset, (off_t)request.aio_nbytes));
}

static int open_disk(void)
{
	disk = open(path, O_RDWR | O_DIRECT);
	if (disk < 0)
		err(1, "%s", path);
	return 0;
}

static long run(const char *command)
{
	if (!strcmp(command, "lock"))
		return set_guest_locks(disk, F_RDLCK);
	if (!strcmp(command, "unlock"))
		return set_guest_locks(disk, F_UNLCK);
	if (!strcmp(command, "write"))
		return write_in_turn();
	if (!strcmp(command, "submit"))
		return submit(next_request(IOCB_CMD_PWRITE));
	if (!strcmp(command, "zero"))
		return punch_hole();
	if (!strcmp(command, "truncate"))
		return checked(ftruncate(disk, next_number(0)));
	if (!strcmp(command, "flush"))
		return checked(fdatasync(disk));
	if (strcmp(command, "reopen") != 0)
		errx(2, "%s: unknown request", command);
	close(disk);
	return open_disk();
}

int main(int argc, char **argv)
{
	char line[256];

	if (argc != 2)
		errx(2, "usage: client FILE");
	if (syscall(SYS_io_setup, MAX_IN_FLIGHT, &context) < 0)
		err(1, "io_setup");
	setlinebuf(stdout);
	path = argv[1];
	print_result(open_disk(), "\n");
	while (fgets(line, sizeof(line), stdin)) {
		const char *command = strtok(line, " \n");

		if (!command || !strcmp(command, "quit"))
			break;
		if (!strcmp(command, "reap"))
			reap_and_print();
		else if (!strcmp(command, "read"))
			read_and_print();
		else
			print_result(run(command), "\n");
	}
	return 0;
}
