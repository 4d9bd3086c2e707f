/*
 * Runs a script of lock requests in one process, and prints a word for each outcome.
 *
 *   open FILE      opens the next descriptor, numbered from 0, and uses it
 *   open-read FILE the same, for reading only
 *   dup            the same with a duplicate of the one in use
 *   use NUMBER
 *   close
 *   linger MS      a child keeps the descriptors open for that long
 *   alarm MS       a handled signal comes after that long
 *   hold           sleeps until killed
 *   KIND:ACTION:MODE[:START:LENGTH]
 *                  ofd, posix or flock; try, wait or test; read, write or none.
 *                  Prints "ok", "busy" or "interrupted"; test prints "free" or the conflict.
 */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/time.h>
#include <unistd.h>

enum {
	MAX_DESCRIPTORS = 16
};

static bool is(const char *word, const char *expected)
{
	return word && !strcmp(word, expected);
}

static long number(const char *word)
{
	return word ? strtol(word, NULL, 10) : 0;
}

static void request(int descriptor, char *text)
{
	const char *kind = strsep(&text, ":"), *action = strsep(&text, ":");
	const char *mode = strsep(&text, ":");
	struct flock lock = { .l_type = F_UNLCK, .l_start = number(strsep(&text, ":")) };
	bool ofd = is(kind, "ofd"), wait = is(action, "wait");
	int operation = LOCK_UN, result;

	lock.l_len = number(text);
	if (!is(mode, "none")) {
		lock.l_type = is(mode, "read") ? F_RDLCK : F_WRLCK;
		operation = is(mode, "read") ? LOCK_SH : LOCK_EX;
	}
	if (is(kind, "flock"))
		result = flock(descriptor, operation | (wait ? 0 : LOCK_NB));
	else if (!ofd && !is(kind, "posix"))
		errx(2, "%s: unknown step", kind);
	else if (is(action, "test"))
		result = fcntl(descriptor, ofd ? F_OFD_GETLK : F_GETLK, &lock);
	else if (wait)
		result = fcntl(descriptor, ofd ? F_OFD_SETLKW : F_SETLKW, &lock);
	else
		result = fcntl(descriptor, ofd ? F_OFD_SETLK : F_SETLK, &lock);

	if (result && errno != EAGAIN && errno != EINTR)
		err(1, "%s:%s:%s", kind, action, mode);
	if (result)
		puts(errno == EINTR ? "interrupted" : "busy");
	else if (!is(action, "test"))
		puts("ok");
	else if (lock.l_type == F_UNLCK)
		puts("free");
	else
		printf("%s:%jd:%jd\n", lock.l_type == F_RDLCK ? "read" : "write",
		       (intmax_t)lock.l_start, (intmax_t)lock.l_len);
}

static void on_alarm(int signal_number)
{
	(void)signal_number;
}

static void set_alarm(long milliseconds)
{
	struct itimerval timer = { .it_value = { milliseconds / 1000,
						 milliseconds % 1000 * 1000 } };

	sigaction(SIGALRM, &(struct sigaction){ .sa_handler = on_alarm }, NULL);
	setitimer(ITIMER_REAL, &timer, NULL);
}

static void linger(long milliseconds)
{
	if (fork())
		return;
	close(STDOUT_FILENO);
	usleep(milliseconds * 1000);
	_exit(0);
}

int main(int argc, char **argv)
{
	int descriptors[MAX_DESCRIPTORS] = { 0 }, count = 0, current = -1;

	setlinebuf(stdout);
	for (int i = 1; i < argc; i++) {
		char *step = argv[i];
		bool read_only = is(step, "open-read");

		if (((is(step, "open") || read_only) && i + 1 < argc) || is(step, "dup")) {
			current = is(step, "dup") ? fcntl(current, F_DUPFD, 0)
						  : open(argv[++i], read_only ? O_RDONLY : O_RDWR);
			if (current < 0 || count == MAX_DESCRIPTORS)
				err(1, "%s", argv[i]);
			descriptors[count++] = current;
		} else if (is(step, "use")) {
			current = descriptors[number(argv[++i]) % MAX_DESCRIPTORS];
		} else if (is(step, "close")) {
			if (current < 0 || close(current))
				err(1, "close");
		} else if (is(step, "alarm")) {
			set_alarm(number(argv[++i]));
		} else if (is(step, "linger")) {
			linger(number(argv[++i]));
		} else if (is(step, "hold")) {
			pause();
		} else {
			request(current, step);
		}
	}
	return 0;
}
