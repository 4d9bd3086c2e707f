/* The signal handler and the CPU timer that catch LMDB's crashes and loops; see faults.h. */
#include "index/faults.h"

#include <setjmp.h>
#include <signal.h>
#include <stdio.h>

#include "common/base/util.h"

/* A damaged list of free pages can make a writer loop for ever. A batch takes milliseconds. */
#define MAX_WRITE_CPU_SECONDS 3

static const int signals[] = { SIGSEGV, SIGBUS, SIGFPE, SIGABRT };
static struct sigaction earlier[NSIG];

static _Thread_local sigjmp_buf *volatile escape;

/*
 * These are process-wide, since another thread may be the first to crash on a heap that a writer
 * has corrupted.
 */
static atomic_uint writers;
static atomic_int written_directory;

static _Thread_local timer_t cpu_timer;
static _Thread_local bool has_cpu_timer;

static void on_signal(int number, siginfo_t *info, void *context)
{
	bool fault = info->si_code > 0;

	(void)context;
	if (fault && escape)
		siglongjmp(*escape, 1);
	if (writers && (fault || info->si_code == SI_TIMER || info->si_pid == getpid())) {
		int directory = written_directory;

		if (renameat(directory, INDEX_NAME, directory, CRASHED_NAME) < 0)
			unlinkat(directory, INDEX_NAME, 0);
	}
	/*
	 * Pass the signal on. A fault recurs by itself on return; any other must be raised again.
	 */
	sigaction(number, &earlier[number], NULL);
	if (!fault)
		raise(number);
}

void faults_install(void)
{
	/* SA_NODEFER spares faults_catch() a system call to save the signal mask. */
	const struct sigaction ours = { .sa_sigaction = on_signal,
					.sa_flags = SA_SIGINFO | SA_NODEFER | SA_ONSTACK };

	for (size_t i = 0; i < ARRAY_SIZE(signals); i++) {
		struct sigaction found;

		if (!sigaction(signals[i], &ours, &found) && found.sa_sigaction != on_signal)
			earlier[signals[i]] = found;
	}
}

int faults_catch(int (*run)(void *), void *context)
{
	sigjmp_buf here;
	int result;

	if (sigsetjmp(here, 0)) {
		escape = NULL;
		return MDB_CORRUPTED;
	}
	escape = &here;
	result = run(context);
	escape = NULL;
	return result;
}

void faults_on_assertion(MDB_env *env, const char *message)
{
	(void)env, (void)message;
	if (escape)
		siglongjmp(*escape, 1);
}

void faults_begin_write(int directory)
{
	const struct itimerspec limit = { .it_value.tv_sec = MAX_WRITE_CPU_SECONDS };
	struct sigevent event = { .sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGABRT };
	sigset_t wanted;

	written_directory = directory;
	writers++;
	sigemptyset(&wanted);
	sigaddset(&wanted, SIGABRT);
	pthread_sigmask(SIG_UNBLOCK, &wanted, NULL);
	event._sigev_un._tid = gettid();
	has_cpu_timer = !timer_create(CLOCK_THREAD_CPUTIME_ID, &event, &cpu_timer);
	if (has_cpu_timer)
		timer_settime(cpu_timer, 0, &limit, NULL);
}

void faults_end_write(void)
{
	if (has_cpu_timer)
		timer_delete(cpu_timer);
	writers--;
}
