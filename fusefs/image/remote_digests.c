/*
 * Takes digests from peers when shared_storage=yes, and serves ours to them.
 *
 * A block can be fetched from the cache, a guest or a peer only by its digest, and a host that has
 * never read an image has none. Where hosts share storage, a peer's index may have them. So a read
 * of unknown blocks asks the peers for the digests of the surrounding FRAME_RANGE_BLOCKS blocks,
 * naming the image by its path, size, mtime and ctime. Both sides require that the file is at rest,
 * and a peer answers only once it has seen that its file is ours (same_file.c).
 *
 * This is the one case in which a digest is used that we have not computed from storage, and a
 * wrong one gives a guest wrong bytes. Two things limit the risk, though neither removes it:
 *
 * 1. Answers stay in memory, apart from the index, and hold only for the file version that was
 *    asked about. So they are never passed on, no crash can bring them back, and they can all be
 *    dropped in one step.
 * 2. One block in SAMPLE_PERIOD is read from storage anyway and compared, and so is one in every
 *    read until the peer has been right once about the image. A mismatch drops all remote digests,
 *    and no peer is asked about that image for an hour.
 */
#include "common/base/log.h"
#include "image/internal.h"

/* One block in this many is read from storage anyway, to test the peer's digest. */
#define SAMPLE_PERIOD 64

/*
 * This many entries are always allowed. Further ones are charged to the cache, and may take up to
 * cache_size / CACHE_SIZE_DIVISOR.
 */
#define UNCHARGED_ENTRIES 128
#define CACHE_SIZE_DIVISOR 32

/* A range with gaps is asked about again after this long, as the peer may have learned more. */
#define ASK_AGAIN_AFTER (5 * SECOND)

/* After this many queries in a row that no peer could answer, an image's queries are paced. */
#define MAX_FRUITLESS_QUERIES 4
#define FRUITLESS_PAUSE (200 * MILLISECOND)

/* How long peers are not asked about an image after one of its remote digests was wrong. */
#define MISMATCH_PAUSE (3600 * SECOND)

/* How long an image is not locked for a proof after one has failed. */
#define PROOF_PAUSE (10 * SECOND)

/* Names one range of one version of an image. It is compared with memcmp(). */
struct remote_key {
	struct image_key image;
	struct file_version file_version;
	block_no first;
};

struct remote_entry {
	struct table_link link;
	TAILQ_ENTRY(remote_entry) age;
	struct remote_key key;
	nanoseconds received_at;
	struct told_digests answer;
};

static uint64_t hash_of(const struct remote_digests *remote_digests, const struct remote_key *key)
{
	return key_hash(key->first, remote_digests->seed ^ key->image.inode);
}

static struct remote_entry *find_entry_locked(const struct remote_digests *remote_digests,
					      const struct remote_key *key)
{
	ASSERT_LOCKED(&remote_digests->lock);
	for (struct table_link *link =
		     table_find(&remote_digests->entries, hash_of(remote_digests, key));
	     link; link = table_find_next(link))
		if (!memcmp(&container_of(link, struct remote_entry, link)->key, key, sizeof(*key)))
			return container_of(link, struct remote_entry, link);
	return NULL;
}

static void drop_entry_locked(struct image_set *set, struct remote_entry *entry)
{
	ASSERT_LOCKED(&set->remote_digests.lock);
	if (set->remote_digests.entries.count > UNCHARGED_ENTRIES)
		cache_refund(set->cache, sizeof(*entry));
	table_remove(&set->remote_digests.entries, &entry->link);
	TAILQ_REMOVE(&set->remote_digests.by_age, entry, age);
	free(entry);
}

/* Takes ownership of the entry, and evicts the least recently used ones to make room for it. */
static void insert_entry_locked(struct image_set *set, struct remote_entry *entry)
{
	struct remote_digests *remote_digests = &set->remote_digests;
	struct remote_entry *old = find_entry_locked(remote_digests, &entry->key);

	ASSERT_LOCKED(&remote_digests->lock);
	if (old)
		drop_entry_locked(set, old);
	while (remote_digests->entries.count >= UNCHARGED_ENTRIES &&
	       ((remote_digests->entries.count - UNCHARGED_ENTRIES) * sizeof(*entry) >=
			cache_size(set->cache) / CACHE_SIZE_DIVISOR ||
		!cache_charge(set->cache, sizeof(*entry))))
		drop_entry_locked(set, TAILQ_FIRST(&remote_digests->by_age));
	table_insert(&remote_digests->entries, &entry->link, hash_of(remote_digests, &entry->key));
	TAILQ_INSERT_TAIL(&remote_digests->by_age, entry, age);
}

void image_set_forget_remote_digests(struct image_set *set)
{
	struct remote_digests *remote_digests = &set->remote_digests;
	WITH_LOCK(&remote_digests->lock);

	remote_digests->generation++;
	for (struct remote_entry *entry = TAILQ_FIRST(&remote_digests->by_age), *next; entry;
	     entry = next) {
		next = TAILQ_NEXT(entry, age);
		drop_entry_locked(set, entry);
	}
	table_clear(&remote_digests->entries);
	remote_digests->entries = (struct table){ 0 };
}

void remote_digests_forget(void *set)
{
	image_set_forget_remote_digests(set);
}

void image_set_trust_peers(struct image_set *set, bool trust)
{
	if (atomic_exchange(&set->remote_digests.trusted, trust) && !trust)
		image_set_forget_remote_digests(set);
}

void image_set_share_digests(struct image_set *set, bool share)
{
	set->remote_digests.shared = share;
}

/* Asks, and if a peer wants a proof, asks again with the challenge's lock held. */
static bool ask_and_prove(struct image *image, struct digests_question *question, const char *path,
			  uint64_t offset, struct told_digests *told)
{
	struct peers *peers = image->set->peers;
	bool known =
		peers_ask_digests(peers, question, path, (struct challenge){ offset, false }, told);

	if (!told->wants_proof || monotonic_now() < image->prove_at)
		return known;
	CLEANUP(same_file_unlock) struct challenge_lock held = same_file_lock(image, offset);

	if (held.fd >= 0)
		known |= peers_ask_digests(peers, question, path,
					   (struct challenge){ offset, true }, told);
	if (told->wants_proof) {
		image->prove_at = monotonic_now() + PROOF_PAUSE;
		counter_add(COUNTER_PEER_PROOFS_FAILED, 1);
		log_once("a peer has a file like %s, but does not see this host's lock on it, so "
			 "its "
			 "digests are not used; shared_storage needs the same storage, with locks "
			 "that work between the hosts",
			 path);
	}
	return known;
}

/* Asks about the range of `key`, of which block `focus` is needed now, and keeps the answer. */
static void ask_peers(struct image *image, const struct remote_key *key, block_no focus,
		      uint64_t generation)
{
	const struct file_version *file_version = &key->file_version;
	struct digests_question question = { file_version->size,  file_version->mtime,
					     file_version->ctime, key->first,
					     focus - key->first,  0 };
	struct remote_entry *entry = must_alloc(sizeof(*entry));
	struct image_set *set = image->set;
	AUTO_FREE char *path = NULL;
	bool known;

	pthread_mutex_lock(&set->lock);
	path = must_format("%s", image->path);
	pthread_mutex_unlock(&set->lock);
	known = ask_and_prove(image, &question, path, same_file_challenge(image, file_version),
			      &entry->answer);
	entry->key = *key;
	entry->received_at = monotonic_now();
	WITH_LOCK(&set->remote_digests.lock);

	image->fruitless_queries = known ? 0 : image->fruitless_queries + 1;
	if (image->fruitless_queries >= MAX_FRUITLESS_QUERIES)
		image->ask_peers_at = MAX(image->ask_peers_at, monotonic_now() + FRUITLESS_PAUSE);
	if (known && generation == set->remote_digests.generation)
		insert_entry_locked(set, entry);
	else
		free(entry);
}

/*
 * Fills in unknown contents from the entry for `key`, if there is one. Returns whether peers should
 * be asked about the first block, and gives the generation to pass to ask_peers().
 */
static bool fill_from_entry(struct image *image, const struct remote_key *key,
			    struct block_range range, struct content *contents,
			    struct provenance *provenances, uint64_t *generation)
{
	struct remote_digests *remote_digests = &image->set->remote_digests;
	nanoseconds now = monotonic_now();
	WITH_LOCK(&remote_digests->lock);
	struct remote_entry *entry = find_entry_locked(remote_digests, key);
	/* Until one of this peer's digests has matched storage, each read samples a block. */
	bool unverified = entry && image->verified_peer != entry->answer.peer;
	size_t taken = 0;

	for (block_no block = range.first; entry && block < range.end; block++) {
		const struct content *remote = &entry->answer.contents[block - key->first];
		size_t i = block - range.first;

		if (contents[i].kind != CONTENT_UNKNOWN || remote->kind == CONTENT_UNKNOWN)
			continue;
		contents[i] = *remote;
		provenances[i] = (struct provenance){
			.from_peer = true,
			.sampled = unverified ||
				   key_hash(block, remote_digests->seed) % SAMPLE_PERIOD == 0,
			.peer = entry->answer.peer,
		};
		unverified = false;
		taken++;
	}
	counter_add(COUNTER_PEER_DIGESTS_TAKEN, taken);
	if (entry) {
		TAILQ_REMOVE(&remote_digests->by_age, entry, age);
		TAILQ_INSERT_TAIL(&remote_digests->by_age, entry, age);
	}
	*generation = remote_digests->generation;
	return contents->kind == CONTENT_UNKNOWN && now >= image->ask_peers_at &&
	       (!entry || now - entry->received_at > ASK_AGAIN_AFTER);
}

void remote_digests_fill(struct image *image, struct block_range range, struct content *contents,
			 struct provenance *provenances)
{
	struct remote_key key = { .image = image->key };

	for (block_no block = range.first; block < range.end; block++) {
		size_t i = block - range.first;
		struct block_range part;
		uint64_t generation;

		if (contents[i].kind != CONTENT_UNKNOWN)
			continue;
		if (!coherence_is_at_rest(image, &key.file_version))
			return;
		key.first = block / FRAME_RANGE_BLOCKS * FRAME_RANGE_BLOCKS;
		part = (struct block_range){ block,
					     MIN(range.end, key.first + FRAME_RANGE_BLOCKS) };
		if (fill_from_entry(image, &key, part, contents + i, provenances + i,
				    &generation) &&
		    peers_may_answer(image->set->peers)) {
			ask_peers(image, &key, block, generation);
			fill_from_entry(image, &key, part, contents + i, provenances + i,
					&generation);
		}
		block = part.end - 1;
	}
}

void remote_digests_report_check(struct image *image, const struct provenance *provenance,
				 bool matched)
{
	struct image_set *set = image->set;
	struct file_version file_version;

	if (matched) {
		image->verified_peer = provenance->peer;
		return;
	}
	/* The peer is not to blame for a change that came after its answer. */
	if (image_revalidate(image) || !coherence_is_at_rest(image, &file_version))
		return;
	pthread_mutex_lock(&set->remote_digests.lock);
	image->ask_peers_at = monotonic_now() + MISMATCH_PAUSE;
	pthread_mutex_unlock(&set->remote_digests.lock);
	peers_blame_digests(set->peers, provenance->peer);
	image_set_forget_remote_digests(set);
	counter_add(COUNTER_PEER_DIGESTS_WRONG, 1);
	WITH_LOCK(&set->lock);

	log_warning(
		"a peer's digest of %s does not match the storage, so all digests from peers are "
		"dropped; see vmcachectl peers, and check that the hosts share this storage",
		image->path);
}

static bool is_as_described(struct image *image, const struct digests_question *question,
			    struct file_version *file_version)
{
	return coherence_is_at_rest(image, file_version) && file_version->size == question->size &&
	       file_version->mtime == question->mtime && file_version->ctime == question->ctime;
}

/* No range is locked, so the file version is checked both before and after the lookup. */
static enum digests_outcome look_up(struct image *image, const struct digests_question *question,
				    struct challenge challenge, struct content *contents)
{
	struct block_range range = { question->first, question->first + FRAME_RANGE_BLOCKS };
	struct file_version file_version;

	if (!is_as_described(image, question, &file_version) || map_is_empty(image->map))
		return DIGESTS_UNKNOWN;
	if (challenge.offset && !same_file_is_proven(image, &file_version, challenge))
		return DIGESTS_WANT_PROOF;
	map_lookup(image->map, range, contents);
	return is_as_described(image, question, &file_version) ? DIGESTS_KNOWN : DIGESTS_UNKNOWN;
}

enum digests_outcome remote_digests_serve(void *context, const struct digests_question *question,
					  struct challenge challenge, struct content *contents)
{
	struct image_set *set = context;
	AUTO_CLOSE int fd =
		set->remote_digests.shared ? open_beneath(set->root, question->path) : -1;
	struct image *image = image_open_known(set, fd);
	enum digests_outcome outcome;

	if (!image)
		return DIGESTS_UNKNOWN;
	outcome = look_up(image, question, challenge, contents);
	image_close(image);
	return outcome;
}
