/* Prints results. `runs` holds each policy's runs in turn, in the order of the sizes. */
#ifndef CREMASIM_REPORT_H
#define CREMASIM_REPORT_H

#include "options.h"

/* A table, CSV or JSON, on standard output. */
void print_report(const struct sim_options *options, const struct trace *trace,
                  const struct replay_run *runs);
/* The hit-ratio curves, as SVG. */
void print_plot(FILE *svg, const struct sim_options *options, const struct trace *trace,
                const struct replay_run *runs);

#endif
