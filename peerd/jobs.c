/*
 * Routes questions to those who can answer them, and passes the answers back.
 *
 * A question for blocks or digests, from a mount or a peer, becomes a job. A source is a mount or a
 * peer that may have the answer, and the share of a job that is sent to one source is a part:
 *
 *   asker --> job --+--> part --> a mount on this host, named by the pool's block directory
 *                   +--> part --> a peer whose summary has the blocks
 *
 * Lent blocks, and in a small fetch those that a direct read finds, are answered at once. Each
 * other block is asked of one source at a time: a local mount if there is one, and else the peer
 * with the shortest expected wait. If that source lacks it, the next is tried, up to MAX_TRIES.
 * Asking all at once would save a round trip after a false hit, but would send a popular block many
 * times over. A peer's question goes only to this host's sources, so questions cannot loop.
 *
 * Answers are passed on as they arrive, and it is the asking mount that checks the blocks. The job
 * ends when no part is left, or at its deadline. Its last frame has FLAG_FINAL, and the mount then
 * reads whatever is still missing from storage.
 */
#include "peerd/peerd.h"

/* A connection with more open questions or more backlog than this gets empty answers. */
#define MAX_JOBS 256
#define HEAVY_BACKLOG (8 * MIB)

/* At most this many sources are asked for one block. */
#define MAX_TRIES 3

/* This many blocks, from the one that the asker needs now, are likely to be read next. */
#define NEAR_BLOCKS 32

struct job {
	LIST_ENTRY(job) link;
	struct peerd *peerd;
	struct session *asker; /* NULL once it has disconnected or has its final answer */
	bool for_peer;
	uint64_t instance; /* the asker's, so that a mount is not asked its own question */
	uint32_t id;
	enum frame_type type;
	uint8_t flags; /* the question's, which its parts repeat */
	uint64_t pool;
	uint32_t storage_us;
	struct event *deadline;
	LIST_HEAD(, part) parts;

	struct item {
		struct digest digest;
		uint32_t tried[MAX_TRIES], tries;
	} items[FRAME_MAX_BLOCKS];

	/* For digests. `fallback` is the best incomplete answer, in case no complete one comes. */
	bool wants_proof;
	uint32_t focus, range_blocks;
	struct frame fallback;
	size_t fallback_score;
};

struct part {
	LIST_ENTRY(part) of_job;
	TAILQ_ENTRY(part) of_source;
	struct job *job;
	struct session *source;
	uint32_t id;
	uint64_t items; /* those that the source has not answered yet */
	size_t size;
	nanoseconds sent_at;
};

/* `serial` tells the asker which peer the answer came from, so that it can blame it; 0 is none. */
static void reply(struct job *job, uint32_t serial, const struct iovec *body, size_t pieces,
		  bool final)
{
	struct frame_header header = {
		.type = asks_for_digests(job->type) ? FRAME_DIGESTS : FRAME_ANSWER,
		.flags = (final ? FLAG_FINAL : 0) | (job->wants_proof ? FLAG_WANTS_PROOF : 0),
		.id = job->id,
		.peer = serial,
	};

	if (!job->asker)
		return;
	link_send_pieces(job->asker->wire, header, body, pieces);
	if (final) {
		LIST_REMOVE(job, link);
		job->asker->job_count--;
		job->asker = NULL;
	}
}

static void pass_on(struct job *job, uint32_t serial, const struct frame *frame, bool final)
{
	reply(job, serial, &(struct iovec){ (void *)frame->body, frame->header.length }, 1, final);
}

/* If no part is open, sends the final answer unless the asker has had it, and frees the job. */
static void finish_if_done(struct job *job)
{
	if (!LIST_EMPTY(&job->parts))
		return;
	if (asks_for_digests(job->type))
		pass_on(job, job->fallback.header.peer, &job->fallback, true);
	else
		reply(job, 0, &(struct iovec){ &(struct answer){ 0 }, sizeof(struct answer) }, 1,
		      true);
	event_free(job->deadline);
	free((void *)job->fallback.body);
	free(job);
}

static void send_part(struct job *job, struct session *source, uint64_t items, struct iovec body)
{
	struct part *part = must_alloc(sizeof(*part));

	*part = (struct part){ .job = job,
			       .source = source,
			       .id = ++job->peerd->last_serial,
			       .items = items,
			       .size = item_count(items),
			       .sent_at = monotonic_now() };
	LIST_INSERT_HEAD(&job->parts, part, of_job);
	TAILQ_INSERT_TAIL(&source->parts, part, of_source);
	source->part_count++;
	if (source->peer) {
		source->peer->breaker.storage = job->storage_us * MICROSECOND;
		source->peer->asked_blocks += job->type == FRAME_FETCH ? part->size : 0;
	}
	link_send_pieces(
		source->wire,
		(struct frame_header){
			.type = job->type, .flags = job->flags, .id = part->id, .pool = job->pool },
		&body, 1);
}

static void free_part(struct part *part)
{
	LIST_REMOVE(part, of_job);
	TAILQ_REMOVE(&part->source->parts, part, of_source);
	part->source->part_count--;
	free(part);
}

static bool was_tried(const struct item *item, const struct session *source)
{
	for (size_t i = 0; i < item->tries; i++)
		if (item->tried[i] == source->serial)
			return true;
	return false;
}

static bool may_ask_mount(const struct job *job, const struct session *mount)
{
	return mount && mount->pool->id == job->pool && mount->instance != job->instance &&
	       !mount->stalled && link_is_open(mount->wire);
}

static struct session *choose_mount(const struct job *job, const struct pool *pool,
				    const struct item *item)
{
	holder_id holders[MAX_HOLDERS];

	for (size_t i = pool ? block_directory_holders(&pool->directory, digest_key(&item->digest),
						       holders)
			     : 0;
	     i--;) {
		struct session *mount = job->peerd->holders[holders[i]];

		if (may_ask_mount(job, mount) && !was_tried(item, mount))
			return mount;
	}
	return NULL;
}

/* The constant makes open parts count also for a peer whose latency is not known yet. */
static nanoseconds expected_wait(const struct peer *peer)
{
	return (peer->breaker.short_term + 100 * MICROSECOND) *
	       (nanoseconds)(1 + peer->session->part_count);
}

/* A question shows what our guests read, so a stranger's summary must not attract any. */
static bool may_hold_blocks(const struct peer *peer, const struct pool *pool)
{
	const struct pool_access *access = access_to(peer->session, pool);

	return access->is_member || access->is_lender;
}

static struct session *choose_peer(const struct job *job, const struct pool *pool,
				   const struct item *item)
{
	const struct peer *peer, *best = NULL;

	TAILQ_FOREACH(peer, &job->peerd->peers, link) {
		const struct bloom *summary = summary_of(peer, job->pool);

		if (summary && bloom_test(summary, digest_key(&item->digest)) &&
		    peer_is_usable(peer) && may_hold_blocks(peer, pool) &&
		    !was_tried(item, peer->session) &&
		    (!best || expected_wait(peer) < expected_wait(best)))
			best = peer;
	}
	return best ? best->session : NULL;
}

static void ask_for_items(struct job *job, struct session *source, uint64_t items)
{
	uint8_t bytes[sizeof(struct question) + FRAME_MAX_BLOCKS * sizeof(struct digest)];
	struct question *question = (struct question *)bytes;
	size_t count = 0;

	*question = (struct question){ items, job->storage_us };
	for (uint64_t left = items; left;) {
		struct item *item = &job->items[item_take(&left)];

		ASSERT(item->tries < MAX_TRIES);
		item->tried[item->tries++] = source->serial;
		question->digests[count++] = item->digest;
	}
	send_part(job, source, items,
		  (struct iovec){ bytes, sizeof(*question) + count * sizeof(struct digest) });
}

/* Chooses the next source for each item, and sends each source one part with all of its items. */
static void dispatch(struct job *job, uint64_t items)
{
	const struct pool *pool = pool_find(job->peerd, job->pool);
	struct session *sources[FRAME_MAX_BLOCKS] = { 0 };

	while (items && job->asker) {
		size_t i = item_take(&items);

		if (job->items[i].tries < MAX_TRIES)
			sources[i] = choose_mount(job, pool, &job->items[i])
					     ?: job->for_peer
						? NULL
						: choose_peer(job, pool, &job->items[i]);
	}
	for (size_t first = 0; first < FRAME_MAX_BLOCKS; first++) {
		struct session *source = sources[first];

		if (!source)
			continue;
		items = 0;
		for (size_t i = first; i < FRAME_MAX_BLOCKS; i++) {
			items |= (uint64_t)(sources[i] == source) << i;
			sources[i] = sources[i] == source ? NULL : sources[i];
		}
		ask_for_items(job, source, items);
	}
}

/*
 * Returns item `i` if it can be had without asking anyone, and else NULL. It is either a lent
 * block, or is read directly from a mount's cache into `room`, if that is not NULL.
 */
static const void *find_without_asking(struct job *job, const struct pool *pool, size_t i,
				       void *room, uint64_t *kept)
{
	struct wanted_block wanted = { .digest = &job->items[i].digest, .destination = room };
	const void *lent = lent_find(job->peerd, pool, wanted.digest);
	struct session *mount = lent || !room ? NULL : choose_mount(job, pool, &job->items[i]);

	if (mount)
		mount_direct_read(mount, &wanted);
	*kept |= (uint64_t)wanted.kept << i;
	return wanted.found ? room : lent;
}

static void start_blocks(struct job *job, const struct question *question)
{
	const struct pool *pool =
		job->type == FRAME_FETCH ? pool_find(job->peerd, job->pool) : NULL;
	const bool few = item_count(question->items) <= FRAME_FEW_BLOCKS;
	struct answer answer = { 0 };
	struct iovec body[FRAME_MAX_BLOCKS + 1] = { { &answer, sizeof(answer) } };
	const struct digest *digest = question->digests;
	uint8_t rooms[FRAME_FEW_BLOCKS][BLOCK_BYTES];
	uint64_t kept = 0;
	size_t pieces = 1;

	for (uint64_t left = question->items; left; digest++) {
		size_t i = item_take(&left);
		const void *block;

		job->items[i].digest = *digest;
		block = pool ? find_without_asking(job, pool, i, few ? rooms[pieces - 1] : NULL,
						   &kept)
			     : NULL;
		if (block) {
			answer.found |= (uint64_t)1 << i;
			body[pieces++] = (struct iovec){ (void *)block, BLOCK_BYTES };
		}
	}
	answer.kept = kept;
	dispatch(job, question->items & ~answer.found);
	job->peerd->served_bytes += job->for_peer * (pieces - 1) * BLOCK_BYTES;
	if (answer.found)
		reply(job, 0, body, pieces, LIST_EMPTY(&job->parts));
}

static void ask_for_digests(struct job *job, struct session *source, const struct frame *frame)
{
	if (job->type != FRAME_ASK_PROVEN || source->features & FEATURE_PROOFS)
		send_part(job, source, 0,
			  (struct iovec){ (void *)frame->body, frame->header.length });
}

/*
 * Summaries do not say who knows an image, so a mount's question goes to every usable member of the
 * pool, and a peer's to every mount.
 */
static void start_digests(struct job *job, const struct pool *pool, const struct frame *frame)
{
	const struct digests_question *question = digests_question_in(frame);
	uint64_t blocks = howmany(question->size, BLOCK_BYTES);
	struct peer *peer;

	job->focus = question->focus;
	job->range_blocks = MIN(blocks - MIN(blocks, question->first), FRAME_RANGE_BLOCKS);
	for (int holder = 0; job->for_peer && holder < MAX_HOLDERS; holder++)
		if (may_ask_mount(job, job->peerd->holders[holder]))
			ask_for_digests(job, job->peerd->holders[holder], frame);
	TAILQ_FOREACH(peer, &job->peerd->peers, link)
		if (!job->for_peer && peer_is_usable(peer) && summary_of(peer, job->pool) &&
		    access_to(peer->session, pool)->is_member &&
		    monotonic_now() >= peer->digests_refused_until)
			ask_for_digests(job, peer->session, frame);
}

static nanoseconds limit_for(const struct job *job)
{
	return MAX(job->storage_us * MICROSECOND, job->peerd->config.peer_latency);
}

static void on_deadline(int fd, short what, void *argument)
{
	struct job *job = argument;

	(void)fd, (void)what;
	for (struct part *part = LIST_FIRST(&job->parts), *next; part; part = next) {
		struct peer *peer = part->source->peer;

		next = LIST_NEXT(part, of_job);
		part->source->stalled = !peer;
		if (peer) {
			peer->late++;
			breaker_note_late(&peer->breaker, limit_for(job), monotonic_now());
			peer_ping(peer);
		}
		free_part(part);
	}
	finish_if_done(job);
}

void on_question(struct session *session, const struct frame *frame)
{
	const struct question *question = frame->body;
	bool digests = asks_for_digests(frame->header.type);
	uint32_t storage_us =
		digests ? digests_question_in(frame)->storage_us : question->storage_us;
	const struct pool *pool = session->pool ?: pool_find(session->peerd, frame->header.pool);
	struct job *job = must_alloc(sizeof(*job));
	nanoseconds timeout;
	struct timeval interval;

	job->peerd = session->peerd;
	job->asker = session;
	job->for_peer = session->kind == SESSION_ACCEPTED;
	job->instance = session->instance;
	job->id = frame->header.id;
	job->type = frame->header.type;
	job->flags = job->type == FRAME_ASK_PROVEN ? frame->header.flags & FLAG_LOCKED : 0;
	job->pool = session->pool ? session->pool->id : frame->header.pool;
	job->storage_us = MIN(storage_us, SECOND / MICROSECOND);
	job->deadline = evtimer_new(job->peerd->base, on_deadline, job);
	LIST_INSERT_HEAD(&session->jobs, job, link);
	timeout = peer_timeout(limit_for(job),
			       digests ? FRAME_MAX_BLOCKS : item_count(question->items));
	/*
	 * For a peer's question, give up on a stalled mount before the peer gives up on us. It
	 * would otherwise count this whole host as slow, with all of its other mounts.
	 */
	interval = to_timeval(job->for_peer ? timeout * 3 / 4 : timeout);
	evtimer_add(job->deadline, &interval);
	if (++session->job_count <= MAX_JOBS && link_backlog(session->wire) < HEAVY_BACKLOG &&
	    pool && (!job->for_peer || access_to(session, pool)->is_member)) {
		if (digests)
			start_digests(job, pool, frame);
		else
			start_blocks(job, question);
	}
	finish_if_done(job);
}

static size_t count_known(const struct digests_answer *answer, size_t first, size_t end)
{
	size_t count = 0;

	for (size_t i = first; i < MIN(end, FRAME_RANGE_BLOCKS); i++)
		count += answer->kinds[i] != CONTENT_UNKNOWN;
	return count;
}

/*
 * Handles a DIGESTS frame. The asker keeps one answer for the whole range, and the quickest may
 * come from a host that knows only the few blocks that it has checked against storage. So only a
 * complete answer ends the wait for the others. Incomplete ones are ranked by how many of the
 * blocks about to be read they know, and then by how many in all.
 */
static void take_digests(struct part *part, const struct frame *frame)
{
	const struct digests_answer *answer = frame->body;
	uint32_t serial = part->source->peer ? part->source->peer->serial : 0;
	struct job *job = part->job;
	size_t known, score;

	free_part(part);
	job->wants_proof |= job->type == FRAME_ASK_PROVEN && frame->header.flags & FLAG_WANTS_PROOF;
	if (!frame->header.length)
		return;
	known = count_known(answer, 0, job->range_blocks);
	score = count_known(answer, job->focus, job->focus + NEAR_BLOCKS) * FRAME_RANGE_BLOCKS +
		known;
	if (known == job->range_blocks) {
		job->wants_proof = false;
		pass_on(job, serial, frame, true);
	} else if (score > job->fallback_score) {
		job->fallback_score = score;
		free((void *)job->fallback.body);
		job->fallback.header =
			(struct frame_header){ .length = frame->header.length, .peer = serial };
		job->fallback.body =
			memcpy(must_alloc(frame->header.length), answer, frame->header.length);
	}
}

static void take_blocks(struct part *part, const struct frame *frame)
{
	const struct answer *answer = frame->body;
	struct peer *peer = part->source->peer;
	struct job *job = part->job;
	uint64_t bytes = item_count(answer->found) * BLOCK_BYTES, missing;
	nanoseconds now = monotonic_now();

	missing = part->items &= ~(job->type == FRAME_FETCH ? answer->found : answer->kept);
	job->peerd->served_bytes += job->for_peer * bytes;
	if (peer)
		peer->fetched_bytes += bytes;
	if (frame->header.flags & FLAG_FINAL) {
		if (peer && job->type == FRAME_FETCH) {
			peer->false_hits += item_count(missing);
			breaker_note_answer(&peer->breaker,
					    latency_for_one(now - part->sent_at, part->size),
					    limit_for(job), now);
		}
		free_part(part);
		dispatch(job, missing);
	}
	if (answer->found | answer->kept)
		pass_on(job, peer ? peer->serial : 0, frame, LIST_EMPTY(&job->parts));
}

void on_answer(struct session *session, const struct frame *frame)
{
	const struct answer *answer = frame->body;
	bool digests = frame->header.type == FRAME_DIGESTS;
	struct part *part;
	struct job *job;

	session->stalled = false;
	TAILQ_FOREACH(part, &session->parts, of_source)
		if (part->id == frame->header.id)
			break;
	/* The job has passed its deadline, so the answer is no longer wanted. */
	if (!part)
		return;
	job = part->job;
	if (digests != asks_for_digests(job->type) ||
	    (!digests && ((answer->found | answer->kept) & ~part->items ||
			  (job->type == FRAME_KEEP && answer->found)))) {
		link_fail(session->wire, "it answered what it was not asked");
		return;
	}
	(digests ? take_digests : take_blocks)(part, frame);
	finish_if_done(job);
}

void jobs_detach(struct session *session)
{
	struct job *job;

	LIST_FOREACH(job, &session->jobs, link)
		job->asker = NULL;
	for (struct part *part = TAILQ_FIRST(&session->parts), *next; part; part = next) {
		uint64_t missing = part->items;

		next = TAILQ_NEXT(part, of_source);
		job = part->job;
		free_part(part);
		dispatch(job, missing);
		finish_if_done(job);
	}
}
