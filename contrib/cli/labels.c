/*
 * labels.c
 *	  A run's labels: those of the CI system, and the user's.
 */
#include "labels.h"

#define MAX_CHOICES 2

typedef struct CiSystem
{
	const char *name;
	const char *sign; /* a variable that only it sets */
	struct
	{
		const char *key;
		const char *variables[MAX_CHOICES]; /* the first that is set counts */
	} labels[5];
} CiSystem;

static const CiSystem systems[] = {
	{"github",
	 "GITHUB_ACTIONS",
	 {{"repository", {"GITHUB_REPOSITORY"}},
	  {"branch", {"GITHUB_HEAD_REF", "GITHUB_REF_NAME"}},
	  {"commit", {"GITHUB_SHA"}},
	  {"job", {"GITHUB_JOB"}},
	  {"build", {"GITHUB_RUN_ID"}}}},
	{"gitlab",
	 "GITLAB_CI",
	 {{"repository", {"CI_PROJECT_PATH"}},
	  {"branch", {"CI_COMMIT_REF_NAME", "CI_COMMIT_BRANCH"}},
	  {"commit", {"CI_COMMIT_SHA"}},
	  {"job", {"CI_JOB_NAME"}},
	  {"build", {"CI_PIPELINE_ID"}}}},
	/* BUILDKITE_REPO is a URL, which may hold a password. */
	{"buildkite",
	 "BUILDKITE",
	 {{"repository", {"BUILDKITE_PIPELINE_SLUG"}},
	  {"branch", {"BUILDKITE_BRANCH"}},
	  {"commit", {"BUILDKITE_COMMIT"}},
	  {"job", {"BUILDKITE_LABEL", "BUILDKITE_STEP_KEY"}},
	  {"build", {"BUILDKITE_BUILD_NUMBER"}}}},
};

/* Takes "key" for its own.  Returns false if there is no room. */
static bool
set_label(Labels *labels, char *key, const char *value)
{
	int place = 0;

	while (place < labels->count && strcmp(labels->keys[place], key) != 0)
		place++;
	if (place == MAX_LABELS)
	{
		free(key);
		return false;
	}
	free(labels->keys[place]);
	labels->keys[place] = key;
	labels->values[place] = value;
	labels->count = Max(labels->count, place + 1);
	return true;
}

/* A step in a container may have been handed only some of the variables. */
void
labels_from_ci(Labels *labels)
{
	for (const CiSystem *system = systems; system < systems + lengthof(systems); system++)
	{
		for (size_t i = 0; i < lengthof(system->labels); i++)
		{
			const char *const *names = system->labels[i].variables;
			const char *value = variable(names[0]);

			if (value == NULL && names[1] != NULL)
				value = variable(names[1]);
			if (value != NULL && strlen(value) < MAX_LABEL_BYTES / 2)
				set_label(labels, format("%s", system->labels[i].key), value);
		}
		if (variable(system->sign) != NULL)
			set_label(labels, format("ci"), system->name);
	}
}

/* KEY=VALUE, where no value takes the label away.  Returns what is wrong with it, or NULL. */
const char *
labels_add(Labels *labels, const char *assignment)
{
	const char *sign = strchr(assignment, '=');

	if (sign == NULL || sign == assignment)
		return "a label must be KEY=VALUE";
	if (strlen(assignment) > MAX_LABEL_BYTES)
		return "a label may have 512 bytes";
	if (!set_label(labels, format("%.*s", (int) (sign - assignment), assignment), sign + 1))
		return "a run may have 64 labels";
	return NULL;
}
