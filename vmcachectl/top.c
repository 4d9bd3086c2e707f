/* `top`: sets up the terminal, polls the mount's status and redraws. top_frame.c lays it out. */
#include "vmcachectl/top.h"

#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>
#include <termios.h>

#include "common/base/text.h"

struct screen {
	bool whole; /* the output is a terminal, and each frame is drawn over the last */
	int keys;   /* standard input if that is a terminal too, else -1 */
	int signals;
	struct termios saved;
	char *frame;
};

static void screen_open(struct screen *screen, bool whole)
{
	static const int handled[] = { SIGINT, SIGQUIT, SIGTERM, SIGHUP, SIGWINCH };
	struct termios raw;
	sigset_t signals;

	*screen = (struct screen){ .whole = whole, .keys = -1, .signals = -1 };
	if (!whole)
		return;
	sigemptyset(&signals);
	for (size_t i = 0; i < ARRAY_SIZE(handled); i++)
		sigaddset(&signals, handled[i]);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	screen->signals = signalfd(-1, &signals, SFD_CLOEXEC);
	if (!tcgetattr(STDIN_FILENO, &screen->saved)) {
		screen->keys = STDIN_FILENO;
		raw = screen->saved;
		raw.c_lflag &= ~(ICANON | ECHO);
		raw.c_cc[VSUSP] = _POSIX_VDISABLE;
		tcsetattr(STDIN_FILENO, TCSANOW, &raw);
	}
	/* Switch to the alternate screen, and hide the cursor. */
	fputs("\033[?1049h\033[?25l", stdout);
}

static void screen_close(struct screen *screen)
{
	if (screen->whole)
		fputs("\033[?25h\033[?1049l", stdout);
	fflush(stdout);
	if (screen->keys >= 0)
		tcsetattr(screen->keys, TCSAFLUSH, &screen->saved);
	close_pointee(&screen->signals);
	free(screen->frame);
}

static void draw(const struct screen *screen)
{
	AUTO_FREE char *lines = must_format("%s", screen->frame);
	struct winsize size = { 0 };
	char *rest = lines;

	if (!screen->whole) {
		puts(lines);
		fflush(stdout);
		return;
	}
	ioctl(STDOUT_FILENO, TIOCGWINSZ, &size);
	for (int row = 1; row <= (size.ws_row ?: 24); row++) {
		const char *line = strsep(&rest, "\n") ?: "";

		printf("\033[%dH\033[K%.*s", row, bytes_within(line, size.ws_col ?: 80), line);
	}
	fflush(stdout);
}

/* Waits until the deadline, and redraws after a resize. Returns false if the user quits. */
static bool await_next(const struct screen *screen, nanoseconds deadline)
{
	struct pollfd events[] = { { screen->signals, POLLIN, 0 }, { screen->keys, POLLIN, 0 } };

	for (nanoseconds left = deadline - monotonic_now();; left = deadline - monotonic_now()) {
		struct signalfd_siginfo signal;
		char key;

		if (poll(events, ARRAY_SIZE(events), (int)howmany(MAX(left, 0), MILLISECOND)) <= 0)
			return true;
		if (events[0].revents && (read(screen->signals, &signal, sizeof(signal)) < 0 ||
					  signal.ssi_signo != SIGWINCH))
			return false;
		if (events[1].revents &&
		    (read(screen->keys, &key, 1) < 1 || key == 'q' || key == 'Q'))
			return false;
		draw(screen);
	}
}

static void compose(struct screen *screen, const json_t *before, const json_t *now,
		    nanoseconds apart)
{
	size_t length;
	FILE *out;

	free(screen->frame);
	out = open_memstream(&screen->frame, &length);
	if (!out)
		abort();
	top_frame(out, before, now, (double)apart / SECOND);
	fclose(out);
}

static int watch(const struct mount_entry *mount, double frames, nanoseconds interval, bool whole,
		 struct error_text *error_text)
{
	AUTO_JSON json_t *last = ask_briefly(mount, "status", error_text);
	nanoseconds last_at = monotonic_now();
	CLEANUP(screen_close) struct screen screen;

	screen_open(&screen, whole && last);
	if (screen.whole) {
		compose(&screen, last, last, interval);
		draw(&screen);
	}
	for (uint64_t drawn = 0; last && (double)drawn < frames && !ferror(stdout) &&
				 await_next(&screen, last_at + interval);
	     drawn++) {
		AUTO_JSON json_t *before = last;
		nanoseconds before_at = last_at;

		last = ask_briefly(mount, "status", error_text);
		last_at = monotonic_now();
		if (last) {
			compose(&screen, before, last, last_at - before_at);
			draw(&screen);
		}
	}
	return last ? 0 : -EIO;
}

static bool number_option(const char *name, const char *text, double min, double max,
			  double *number)
{
	char *end;

	if (!text)
		return true;
	*number = strtod(text, &end);
	if (end > text && !*end && *number >= min && *number <= max)
		return true;
	log_error("%s %s: use a number from %g to %.0f", name, text, min, max);
	return false;
}

int run_top(const struct invocation *invocation)
{
	const char *count = invocation->options[OPTION_COUNT], *terminal = getenv("TERM") ?: "dumb";
	const struct mount_entry *mount;
	double frames = 1e15, seconds = 1;
	struct error_text error_text;

	if (!number_option("--count", count, 1, 1e9, &frames) ||
	    !number_option("--interval", invocation->options[OPTION_INTERVAL], 0.1, 3600, &seconds))
		return EXIT_USAGE;
	mount = choose_mount(invocation->mounts, invocation->named_mount, NULL);
	if (!mount)
		return EXIT_FAILURE;
	if (!watch(mount, frames, (nanoseconds)(seconds * SECOND),
		   !count && isatty(STDOUT_FILENO) && strcmp(terminal, "dumb") != 0, &error_text))
		return EXIT_SUCCESS;
	log_error("%s", error_text.text);
	return EXIT_FAILURE;
}
