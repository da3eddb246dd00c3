/* Loads files into the cache, a piece a call, so that even one file keeps every thread busy. */
#ifndef CREMACTL_LOAD_H
#define CREMACTL_LOAD_H

#include "survey.h"

/* Shows a progress bar. Files that fail are failed in the survey. */
void load_files(struct survey *survey);

#endif
