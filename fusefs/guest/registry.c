/*
 * The set of processes that use the mount. It maps a request's thread to its struct guest, creates
 * that on the first request, and retires it when a pidfd says that the process has exited.
 */
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>

#include "cache/quotas.h"
#include "guest/internal.h"

/*
 * How long a thread's process is remembered. A thread ID that is reused within this time is
 * attributed to the old process, which can only cost hits.
 */
#define THREAD_MEMORY SECOND

/*
 * The first guests are left out of the holders table, and every miss looks in their trackers. That
 * spares a small host the table's memory.
 */
#define UNLISTED_GUESTS 2

struct guest *guest_get(struct guest *guest)
{
	guest->references++;
	return guest;
}

void guest_put(struct guest **pointer)
{
	struct guest *guest = *pointer;

	*pointer = NULL;
	if (!guest || --guest->references)
		return;
	quotas_close(cache_quotas(guest->set->cache), guest->owner);
	close_pointee(&guest->process);
	pthread_mutex_destroy(&guest->lock);
	free(guest->ram.regions);
	free(guest->name);
	free(guest);
}

void guest_start_thread(struct guest *guest, bool *running, const char *name, void (*run)(void *))
{
	ASSERT_LOCKED(&guest->lock);
	if (*running)
		return;
	*running = !thread_group_start(&guest->set->threads, name, run, guest_get(guest));
	guest->references -= !*running;
}

void guest_give_number(struct guest *guest)
{
	struct guest_set *set = guest->set;
	unsigned int number = 1;
	WITH_WRITE_LOCK(&set->lock);
	struct table_link *link = table_find(&set->guests, guest->pid);

	while (number <= MAX_HOLDER && set->numbered[number])
		number++;
	if (guest->number || number > MAX_HOLDER || link != &guest->link)
		return;
	WITH_LOCK(&guest->lock);

	if (guest->tracker.count)
		return;
	set->numbered[number] = guest;
	guest->number = guest->tracker.number = number;
	guest->tracker.holders = number > UNLISTED_GUESTS ? &set->holders : NULL;
}

size_t guests_with_keys(struct guest_set *set, const block_key *keys, size_t count,
			struct guest *found[MAX_HOLDER])
{
	struct holder_set numbers = { { (2U << UNLISTED_GUESTS) - 1 } };
	size_t total = 0;

	ASSERT_RWLOCKED(&set->lock);
	for (size_t i = 0; i < count; i++)
		holders_find(&set->holders, keys[i], &numbers);
	for (size_t word = 0; word < ARRAY_SIZE(numbers.words); word++) {
		for (uint64_t bits = numbers.words[word]; bits; bits &= bits - 1) {
			struct guest *guest = set->numbered[word * 64 + __builtin_ctzll(bits)];

			if (guest)
				found[total++] = guest;
		}
	}
	return total;
}

struct guest **guest_set_get_all(struct guest_set *set, size_t *count)
{
	WITH_READ_LOCK(&set->lock);
	struct guest **guests = must_alloc(set->guests.count * sizeof(struct guest *));

	*count = 0;
	FOR_EACH_GUEST(guest, set)
		guests[(*count)++] = guest_get(guest);
	return guests;
}

/* Hold set->lock for writing. Returns NULL if the process's exit cannot be watched. */
static struct guest *add_guest_locked(struct guest_set *set, pid_t pid)
{
	AUTO_CLOSE int exit_fd = (int)syscall(SYS_pidfd_open, pid, 0);
	struct epoll_event event = { .events = EPOLLIN, .data.u32 = pid };
	struct guest *guest;

	ASSERT_RWLOCKED(&set->lock);
	if (exit_fd < 0 || epoll_ctl(set->exits, EPOLL_CTL_ADD, exit_fd, &event) < 0)
		return NULL;
	guest = must_alloc(sizeof(*guest));
	guest->set = set;
	guest->pid = pid;
	guest->owner = quotas_open(cache_quotas(set->cache));
	guest->references = 1;
	guest->process = -1;
	guest->exit_fd = take_fd(&exit_fd);
	guest->tracker = (struct page_tracker){ .cache = set->cache, .seed = random_seed() };
	pthread_mutex_init(&guest->lock, NULL);
	TAILQ_INIT(&guest->copies);
	table_insert(&set->guests, &guest->link, pid);
	return guest;
}

static struct guest *guest_of_process(struct guest_set *set, pid_t pid)
{
	WITH_WRITE_LOCK(&set->lock);
	struct table_link *link = table_find(&set->guests, pid);
	struct guest *guest =
		link ? container_of(link, struct guest, link) : add_guest_locked(set, pid);

	return guest ? guest_get(guest) : NULL;
}

struct guest *guest_of_thread(struct guest_set *set, pid_t thread)
{
	struct known_thread *known = &set->known[thread % KNOWN_THREADS];
	nanoseconds now = clock_now(CLOCK_MONOTONIC_COARSE);
	WITH_LOCK(&known->lock);

	if (known->thread != thread || now > known->until) {
		pid_t pid = process_of_thread(thread);

		guest_put(&known->guest);
		known->guest = pid ? guest_of_process(set, pid) : NULL;
		known->thread = thread;
		known->until = now + THREAD_MEMORY;
	}
	return known->guest ? guest_get(known->guest) : NULL;
}

static void retire(struct guest_set *set, pid_t pid)
{
	CLEANUP(guest_put) struct guest *guest = NULL;

	pthread_rwlock_wrlock(&set->lock);
	guest = container_of(table_find(&set->guests, pid), struct guest, link);
	table_remove(&set->guests, &guest->link);
	set->numbered[guest->number] = NULL;
	epoll_ctl(set->exits, EPOLL_CTL_DEL, guest->exit_fd, NULL);
	close(guest->exit_fd);
	pthread_rwlock_unlock(&set->lock);
	pthread_mutex_lock(&guest->lock);
	guest->retired = true;
	pthread_mutex_unlock(&guest->lock);
	view_forget(guest, NULL);
	for (struct known_thread *known = set->known; known < set->known + KNOWN_THREADS; known++) {
		WITH_LOCK(&known->lock);

		if (known->guest == guest) {
			guest_put(&known->guest);
			known->thread = 0;
		}
	}
}

static pid_t any_process(struct guest_set *set)
{
	WITH_READ_LOCK(&set->lock);

	return set->guests.count ? guest_after(set, NULL)->pid : 0;
}

static void watch_exits(void *argument)
{
	struct guest_set *set = argument;
	struct epoll_event event;

	for (;;) {
		if (epoll_wait(set->exits, &event, 1, -1) != 1)
			continue;
		if (!event.data.u32)
			break;
		retire(set, (pid_t)event.data.u32);
	}
	for (pid_t pid; (pid = any_process(set));)
		retire(set, pid);
}

static void free_set(struct guest_set *set)
{
	close_pointee(&set->exits);
	close_pointee(&set->stop);
	table_clear(&set->guests);
	free(set);
}

int guest_set_open(struct cache *cache, struct guest_options options, struct guest_set **result)
{
	struct guest_set *set = aligned_alloc(_Alignof(struct guest_set), sizeof(*set));
	struct epoll_event stop = { .events = EPOLLIN };
	int error;

	if (!set)
		return -ENOMEM;
	*set = (struct guest_set){
		.cache = cache,
		.holders = { .cache = cache, .seed = random_seed() },
		.exits = epoll_create1(EPOLL_CLOEXEC),
		.stop = eventfd(0, EFD_CLOEXEC),
		.lock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP,
	};
	guest_set_configure(set, options);
	error = checked(epoll_ctl(set->exits, EPOLL_CTL_ADD, set->stop, &stop))
			?: thread_group_start(&set->threads, "exits", watch_exits, set);
	if (error)
		free_set(set);
	else
		*result = set;
	return error;
}

void guest_set_close(struct guest_set *set)
{
	eventfd_write(set->stop, 1);
	thread_group_wait(&set->threads);
	free_set(set);
}

void guest_set_configure(struct guest_set *set, struct guest_options options)
{
	set->policy = options.policy;
	cache_use_recency(set->cache, options.policy == POLICY_LRU);
	/* Forget the scans' overdraft, which was computed for the old rate. */
	if (atomic_exchange(&set->scan_cpu, options.scan_cpu) != options.scan_cpu)
		set->scans_paid_until = 0;
	if (atomic_exchange(&set->scan, options.scan) != options.scan) {
		size_t count;
		AUTO_FREE struct guest **guests = guest_set_get_all(set, &count);

		/* Closing the module's watch takes milliseconds, so the set is not locked. */
		while (count--) {
			view_forget(guests[count], NULL);
			guest_put(&guests[count]);
		}
	}
}

void guest_set_name_mount(struct guest_set *set, dev_t device)
{
	set->reports.device = device;
}

enum report_state guest_set_report_state(struct guest_set *set, uint64_t *dropped)
{
	*dropped = set->reports.dropped;
	return set->reports.state;
}

void guest_set_fit(struct guest_set *set)
{
	while (cache_is_overcharged(set->cache) && tracking_trim(set))
		;
}

/* Compares guest_info or process_info rows, both of which start with the process ID. */
static int compare_pids(const void *left, const void *right)
{
	return *(const pid_t *)left - *(const pid_t *)right;
}

struct guest_info *guest_set_list(struct guest_set *set, size_t *count)
{
	WITH_READ_LOCK(&set->lock);
	struct guest_info *list = must_alloc(set->guests.count * sizeof(*list));

	*count = 0;
	FOR_EACH_GUEST(guest, set) {
		struct guest_info *info = &list[*count];
		WITH_LOCK(&guest->lock);

		if (guest->state == GUEST_NONE)
			continue;
		*info = (struct guest_info){
			.pid = guest->pid,
			.state = guest->state,
			.lacks_module =
				guest->state == GUEST_UNREADABLE && set->scan == SCAN_MODULE,
			.scanner = !guest->view				 ? "none"
				   : guest->view->kind == SCANNER_MODULE ? "module"
									 : "user",
			.tracked_pages = guest->tracker.count,
			.eviction_age_bytes = guest->model.age * BLOCK_BYTES,
			.figures = guest->figures,
		};
		memcpy(info->name, guest->name, strnlen(guest->name, sizeof(info->name) - 1));
		++*count;
	}
	qsort(list, *count, sizeof(*list), compare_pids);
	return list;
}

struct process_info *guest_set_list_processes(struct guest_set *set, size_t *count)
{
	WITH_READ_LOCK(&set->lock);
	struct process_info *list = must_alloc(set->guests.count * sizeof(*list));

	*count = 0;
	FOR_EACH_GUEST(guest, set) {
		struct process_info *info = &list[(*count)++];
		AUTO_FREE char *program = process_program(guest->pid);
		WITH_LOCK(&guest->lock);
		const char *name = guest->name ?: program;

		*info = (struct process_info){ .pid = guest->pid, .owner = guest->owner };
		memcpy(info->name, name, strnlen(name, sizeof(info->name) - 1));
		for (size_t i = 0; i < TRAFFIC_FIGURES; i++)
			info->traffic[i] = guest->traffic[i];
	}
	qsort(list, *count, sizeof(*list), compare_pids);
	return list;
}
