/* Puts the `image` setting into effect: each image's weight, limit, bypass and immutability. */
#include "image/internal.h"

void image_choose_policy(struct image *image)
{
	struct image_policy policy = rules_apply(&image->set->rules, image->path);

	ASSERT_LOCKED(&image->set->lock);
	image->limit = policy.limit;
	image->wants_bypass = policy.bypass;
	image->wants_immutable = policy.immutable;
	if (atomic_exchange(&image->weight, policy.weight) != policy.weight && image->in_use)
		quotas_reweigh(cache_quotas(image->set->cache));
}

void image_enforce_policy(struct image *image)
{
	uint64_t limit = image->limit;

	if (image->wants_bypass || image->bypass)
		coherence_follow_bypass(image);
	if (image->immutable && (!image->wants_immutable || image->bypass)) {
		WITH_TASK_LOCK(&image->file_version_lock);

		immutable_follow_locked(image, false);
	}
	if (limit)
		cache_limit_image(image->set->cache, image->number, limit);
}

static int reapply_rules(struct image *image)
{
	pthread_mutex_lock(&image->set->lock);
	image_choose_policy(image);
	pthread_mutex_unlock(&image->set->lock);
	image_enforce_policy(image);
	return 0;
}

void image_set_enforce_limits(struct image_set *set)
{
	const struct past_image *past;

	pthread_mutex_lock(&set->lock);
	TAILQ_FOREACH(past, &set->past_by_age, age) {
		uint64_t limit = rules_apply(&set->rules, past->info.path).limit;

		if (limit)
			cache_limit_image(set->cache, past->number, limit);
	}
	pthread_mutex_unlock(&set->lock);
	registry_each(set, reapply_rules);
}

void image_set_use_rules(struct image_set *set, const struct text_list *rules)
{
	pthread_mutex_lock(&set->lock);
	set->rules = *rules;
	pthread_mutex_unlock(&set->lock);
	image_set_enforce_limits(set);
}

const atomic_uint *image_weight(const struct image *image)
{
	return &image->weight;
}

struct quotas *image_set_quotas(struct image_set *set)
{
	return cache_quotas(set->cache);
}
