/* Finds out whether a process is a guest, and opens and closes the view into its memory. */
#include <fcntl.h>

#include "common/base/log.h"
#include "guest/internal.h"

/*
 * How long a process is ignored if it has no guest RAM, or its RAM cannot be read. The first is
 * short because QEMU reads its images' headers before it maps its RAM.
 */
#define NO_RAM_PAUSE (200 * MILLISECOND)
#define UNREADABLE_PAUSE (10 * SECOND)

/*
 * Requests that have replied wait for another to open the view, which for the first guest includes
 * the module's setting of its probe. They hold buffers, so beyond these limits they give up, and
 * leave their blocks untracked.
 */
#define DISCOVERY_TIMEOUT (3 * SECOND)
#define MAX_AWAITING_VIEW 64

struct view *view_get(const struct guest *guest)
{
	ASSERT_LOCKED(&guest->lock);
	if (guest->view)
		guest->view->references++;
	return guest->view;
}

void view_put(struct view **pointer)
{
	struct view *view = *pointer;

	*pointer = NULL;
	if (!view || --view->references)
		return;
	if (view->scanner)
		scanner_close(view->scanner);
	if (view->reports)
		reports_put(view->reports);
	free(view->ram.regions);
	free(view);
}

void view_copy(const struct view *view, const uint64_t *addresses, size_t count, uint8_t *blocks,
	       struct content *contents)
{
	bool copied[COPY_MAX_PAGES];
	bool failed;

	ASSERT(count <= COPY_MAX_PAGES);
	failed = !count || scanner_copy(view->scanner, addresses, count, blocks, copied);
	for (size_t i = 0; i < count; i++)
		contents[i] = failed || !copied[i] ? (struct content){ .kind = CONTENT_UNKNOWN }
						   : content_of(blocks + i * BLOCK_BYTES);
}

static int open_scanner(const struct guest *guest, enum guest_scan scan, struct view *view)
{
	int error = -ENODEV;

	if (scan != SCAN_USER)
		error = scanner_open(view->kind = SCANNER_MODULE, guest->pid, guest->process,
				     &view->scanner);
	if (error && scan != SCAN_MODULE)
		error = scanner_open(view->kind = SCANNER_USER, guest->pid, guest->process,
				     &view->scanner);
	return error;
}

static int find_ram(struct guest *guest)
{
	AUTO_FREE char *path = must_format("/proc/%d", guest->pid);

	if (guest->process < 0)
		guest->process = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);
	if (guest->process < 0)
		return -errno;
	return process_find_ram(guest->process, &guest->ram) ?: guest->ram.count ? 0 : -ENOENT;
}

static void log_unreadable(int error)
{
	log_once("cannot read guests: %s; %s. Meanwhile the cache works as with policy=frequency",
		 error == -ENODEV ? "the module is absent or of another version" : strerror(-error),
		 error == -ENODEV ? "load vmcache_scrubber, or set guest_scan=auto"
				  : "mount as root, or set guest_scan=off");
}

/* Tries to open a view. It runs on a helper, since reading /proc waits for the mmap lock. */
static void examine(void *argument)
{
	struct guest *guest = argument;
	CLEANUP(view_put) struct view *view = must_alloc(sizeof(*view));
	enum guest_scan scan = guest->set->scan;
	char *name;
	int error;

	view->references = 1;
	error = find_ram(guest) ?: open_scanner(guest, scan, view);
	if (error == -ENOENT || error == -ESRCH) {
		guest->ignored_until = monotonic_now() + NO_RAM_PAUSE;
		return;
	}
	if (error) {
		log_unreadable(error);
		guest->ignored_until = monotonic_now() + UNREADABLE_PAUSE;
	}
	if (!error)
		guest_give_number(guest);
	if (!error && view->kind == SCANNER_MODULE && reports_get(&guest->set->reports))
		view->reports = &guest->set->reports;
	name = process_name(guest->process);
	WITH_LOCK(&guest->lock);

	free(guest->name);
	guest->name = name;
	if (guest->retired || scan != guest->set->scan || scan == SCAN_OFF)
		return;
	guest->state = error ? GUEST_UNREADABLE : GUEST_NEW;
	guest->figures.ram_bytes = guest->ram.bytes;
	if (!error) {
		ram_copy(&view->ram, &guest->ram);
		view->references++;
		guest->view = view;
	}
}

bool view_discover(struct guest *guest)
{
	WITH_LOCK(&guest->lock);

	if (!guest->view && guest->discovering) {
		if (guest->awaiting_view++ < MAX_AWAITING_VIEW)
			wait_queue_wait(&guest->discovered, &guest->lock,
					monotonic_now() + DISCOVERY_TIMEOUT);
		guest->awaiting_view--;
	} else if (!guest->view && monotonic_now() >= guest->ignored_until) {
		guest->discovering = true;
		pthread_mutex_unlock(&guest->lock);
		task_call(examine, guest);
		pthread_mutex_lock(&guest->lock);
		guest->discovering = false;
		wait_queue_wake_all(&guest->discovered);
	}
	return guest->view;
}

void view_forget(struct guest *guest, const struct view *only)
{
	CLEANUP(view_put) struct view *view = NULL;
	struct page_tracker tracker;

	pthread_mutex_lock(&guest->lock);
	if (only && guest->view != only) {
		pthread_mutex_unlock(&guest->lock);
		return;
	}
	view = guest->view;
	if (view)
		page_list_clear(&view->vacated, guest->set->cache);
	tracker = tracker_take(&guest->tracker);
	guest->view = NULL;
	guest->model = (struct eviction_model){ 0 };
	guest->figures.held_bytes = guest->figures.twice_bytes = guest->figures.merged_bytes = 0;
	guest->state = GUEST_NONE;
	guest->holds = false;
	guest->ignored_until = 0;
	pthread_cond_signal(&guest->scan_wanted);
	pthread_cond_signal(&guest->copy_wanted);
	pthread_mutex_unlock(&guest->lock);
	for (entry_id id = 1; id <= tracker.count; id++)
		if (tracker_entry(&tracker, id)->page)
			cache_hint(tracker.cache, tracker_entry(&tracker, id)->key, HINT_RELEASED);
	tracker_clear(&tracker);
}
