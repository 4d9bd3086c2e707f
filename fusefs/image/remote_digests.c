/*
 * Digests that peers have told us, for shared_storage=yes, and those that we tell them.
 *
 * What we were told stays in memory, apart from the index. So it is never passed on, no crash can
 * bring it back, and it is forgotten in one step. It holds only for the stamp that it was asked
 * for.
 */
#include "common/base/log.h"
#include "image/internal.h"

/* One block in so many is read from storage all the same. */
#define SAMPLE_PERIOD 64

/* So many ranges are kept in any case, and further ones in up to a share of cache_size. */
#define FREE_RANGES 128
#define CACHE_SHARE 32

/* The peer may have learned more of a range since. */
#define ASK_AGAIN_AFTER (5 * SECOND)

/* An image that nobody knows is asked about only now and then. */
#define MAX_IN_VAIN 4
#define VAIN_PAUSE (200 * MILLISECOND)

#define DISTRUST_TIME (3600 * SECOND)

struct subject {
	struct image_key image;
	struct file_version file_version;
	block_no first;
};

struct remote_entry {
	struct table_link link;
	TAILQ_ENTRY(remote_entry) age;
	struct subject subject;
	nanoseconds heard_at;
	struct told_digests told;
};

static uint64_t hash_of(const struct remote_digests *remote_digests, const struct subject *subject)
{
	return key_hash(subject->first, remote_digests->seed ^ subject->image.inode);
}

/* Hold the lock, here and in the next two. */
static struct remote_entry *find(const struct remote_digests *remote_digests,
				 const struct subject *subject)
{
	for (struct table_link *link =
		     table_find(&remote_digests->remote_entries, hash_of(remote_digests, subject));
	     link; link = table_find_next(link))
		if (!memcmp(&container_of(link, struct remote_entry, link)->subject, subject,
			    sizeof(*subject)))
			return container_of(link, struct remote_entry, link);
	return NULL;
}

static void drop(struct image_set *set, struct remote_entry *remote_entry)
{
	if (set->remote_digests.remote_entries.count > FREE_RANGES)
		cache_refund(set->cache, sizeof(*remote_entry));
	table_remove(&set->remote_digests.remote_entries, &remote_entry->link);
	TAILQ_REMOVE(&set->remote_digests.by_age, remote_entry, age);
	free(remote_entry);
}

static void keep(struct image_set *set, struct remote_entry *remote_entry)
{
	struct remote_digests *remote_digests = &set->remote_digests;
	struct remote_entry *old = find(remote_digests, &remote_entry->subject);

	if (old)
		drop(set, old);
	while (remote_digests->remote_entries.count >= FREE_RANGES &&
	       ((remote_digests->remote_entries.count - FREE_RANGES) * sizeof(*remote_entry) >=
			cache_size(set->cache) / CACHE_SHARE ||
		!cache_charge(set->cache, sizeof(*remote_entry))))
		drop(set, TAILQ_FIRST(&remote_digests->by_age));
	table_insert(&remote_digests->remote_entries, &remote_entry->link,
		     hash_of(remote_digests, &remote_entry->subject));
	TAILQ_INSERT_TAIL(&remote_digests->by_age, remote_entry, age);
}

void image_set_forget_remote_digests(struct image_set *set)
{
	struct remote_digests *remote_digests = &set->remote_digests;
	WITH_LOCK(&remote_digests->lock);

	remote_digests->generation++;
	for (struct remote_entry *remote_entry = TAILQ_FIRST(&remote_digests->by_age), *next;
	     remote_entry; remote_entry = next) {
		next = TAILQ_NEXT(remote_entry, age);
		drop(set, remote_entry);
	}
	table_clear(&remote_digests->remote_entries);
	remote_digests->remote_entries = (struct table){ 0 };
}

void image_set_trust_peers(struct image_set *set, bool trust)
{
	if (atomic_exchange(&set->remote_digests.trusted, trust) && !trust)
		image_set_forget_remote_digests(set);
}

static void ask(struct image *image, const struct subject *subject, block_no focus,
		uint64_t generation)
{
	const struct file_version *file_version = &subject->file_version;
	struct digests_question question = { file_version->size,     file_version->mtime,
					     file_version->ctime,    subject->first,
					     focus - subject->first, 0 };
	struct remote_entry *remote_entry = must_alloc(sizeof(*remote_entry));
	struct image_set *set = image->set;
	AUTO_FREE char *path = NULL;
	bool known;

	pthread_mutex_lock(&set->lock);
	path = must_format("%s", image->path);
	pthread_mutex_unlock(&set->lock);
	known = peers_ask_digests(set->peers, &question, path, &remote_entry->told);
	remote_entry->subject = *subject;
	remote_entry->heard_at = monotonic_now();
	WITH_LOCK(&set->remote_digests.lock);

	image->asked_in_vain = known ? 0 : image->asked_in_vain + 1;
	if (image->asked_in_vain >= MAX_IN_VAIN)
		image->ask_peers_at = MAX(image->ask_peers_at, monotonic_now() + VAIN_PAUSE);
	if (known && generation == set->remote_digests.generation)
		keep(set, remote_entry);
	else
		free(remote_entry);
}

/* Returns whether peers should be asked about the first block, and for which era. */
static bool recall(struct image *image, const struct subject *subject, struct block_range range,
		   struct content *contents, struct provenance *provenances, uint64_t *generation)
{
	struct remote_digests *remote_digests = &image->set->remote_digests;
	nanoseconds now = monotonic_now();
	WITH_LOCK(&remote_digests->lock);
	struct remote_entry *remote_entry = find(remote_digests, subject);
	/* Until storage has borne this peer out once, each read puts it to the test. */
	bool untested = remote_entry && image->vouched_peer != remote_entry->told.peer;
	size_t taken = 0;

	for (block_no block = range.first; remote_entry && block < range.end; block++) {
		const struct content *told = &remote_entry->told.contents[block - subject->first];
		size_t i = block - range.first;

		if (contents[i].kind != CONTENT_UNKNOWN || told->kind == CONTENT_UNKNOWN)
			continue;
		contents[i] = *told;
		provenances[i] = (struct provenance){
			.given = true,
			.sampled = untested ||
				   key_hash(block, remote_digests->seed) % SAMPLE_PERIOD == 0,
			.peer = remote_entry->told.peer,
		};
		untested = false;
		taken++;
	}
	counter_add(COUNTER_PEER_DIGESTS_TAKEN, taken);
	if (remote_entry) {
		TAILQ_REMOVE(&remote_digests->by_age, remote_entry, age);
		TAILQ_INSERT_TAIL(&remote_digests->by_age, remote_entry, age);
	}
	*generation = remote_digests->generation;
	return contents->kind == CONTENT_UNKNOWN && now >= image->ask_peers_at &&
	       (!remote_entry || now - remote_entry->heard_at > ASK_AGAIN_AFTER);
}

void remote_digests_fill(struct image *image, struct block_range range, struct content *contents,
			 struct provenance *provenances)
{
	struct subject subject = { .image = image->key };

	for (block_no block = range.first; block < range.end; block++) {
		size_t i = block - range.first;
		struct block_range part;
		uint64_t generation;

		if (contents[i].kind != CONTENT_UNKNOWN)
			continue;
		if (!coherence_is_at_rest(image, &subject.file_version))
			return;
		subject.first = block / FRAME_RANGE_BLOCKS * FRAME_RANGE_BLOCKS;
		part = (struct block_range){ block,
					     MIN(range.end, subject.first + FRAME_RANGE_BLOCKS) };
		if (recall(image, &subject, part, contents + i, provenances + i, &generation) &&
		    peers_may_answer(image->set->peers)) {
			ask(image, &subject, block, generation);
			recall(image, &subject, part, contents + i, provenances + i, &generation);
		}
		block = part.end - 1;
	}
}

void remote_digests_judge(struct image *image, const struct provenance *provenance, bool borne_out)
{
	struct image_set *set = image->set;
	struct file_version file_version;

	if (borne_out) {
		image->vouched_peer = provenance->peer;
		return;
	}
	/* The peer is not to blame for a change that came after its answer. */
	if (image_revalidate(image) || !coherence_is_at_rest(image, &file_version))
		return;
	pthread_mutex_lock(&set->remote_digests.lock);
	image->ask_peers_at = monotonic_now() + DISTRUST_TIME;
	pthread_mutex_unlock(&set->remote_digests.lock);
	peers_blame_digests(set->peers, provenance->peer);
	image_set_forget_remote_digests(set);
	counter_add(COUNTER_PEER_DIGESTS_WRONG, 1);
	WITH_LOCK(&set->lock);

	log_warning(
		"a peer's digest of %s does not match the storage, so all that peers have told is "
		"forgotten; see vmcachectl peers, and check that the hosts share this storage",
		image->path);
}

static bool is_as_described(struct image *image, const struct digests_question *question)
{
	struct file_version file_version;

	return coherence_is_at_rest(image, &file_version) && file_version.size == question->size &&
	       file_version.mtime == question->mtime && file_version.ctime == question->ctime;
}

bool remote_digests_tell(void *context, const struct digests_question *question,
			 struct content *contents)
{
	struct image_set *set = context;
	AUTO_CLOSE int fd = open_beneath(set->root, question->path);
	struct image *image = image_open_known(set, fd);
	bool known;

	if (!image)
		return false;
	/* Asked again afterwards, since no range is locked. */
	known = is_as_described(image, question) && !map_is_empty(image->map);
	if (known)
		map_lookup(image->map,
			   (struct block_range){ question->first,
						 question->first + FRAME_RANGE_BLOCKS },
			   contents);
	known = known && is_as_described(image, question);
	image_close(image);
	return known;
}
