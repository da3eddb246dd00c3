/* Runs the tests. The linker routes some calls through here, so they can fail or be counted. */
#include "suite.h"
#include "tests.h"

#include <pthread.h>

typedef void *calloc_fn(size_t count, size_t size);
typedef int create_fn(pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *),
                      void *argument);
typedef int join_fn(pthread_t thread, void **result);
calloc_fn __real_calloc, __wrap_calloc;
create_fn __real_pthread_create, __wrap_pthread_create;
join_fn __real_pthread_join, __wrap_pthread_join;

atomic_bool out_of_memory, out_of_threads;
atomic_uint joined_threads;

void *__wrap_calloc(size_t count, size_t size)
{
    return out_of_memory ? NULL : __real_calloc(count, size);
}

int __wrap_pthread_create(pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *),
                          void *argument)
{
    return out_of_threads ? EAGAIN : __real_pthread_create(thread, attributes, run, argument);
}

int __wrap_pthread_join(pthread_t thread, void **result)
{
    int error = __real_pthread_join(thread, result);
    joined_threads += !error;
    return error;
}

int main(void)
{
    TCase *cases[] = {advisor_tests(),
                      copy_filter_tests(),
                      heat_tests(),
                      histogram_tests(),
                      log_tests(),
                      memory_tests(),
                      option_tests(),
                      pressure_tests(),
                      pacer_tests(),
                      quantity_tests(),
                      read_queue_tests(),
                      record_tests(),
                      retry_tests(),
                      rule_tests(),
                      slab_tests(),
                      table_tests(),
                      traits_tests(),
                      worker_tests(),
                      NULL};
    return run_suite("daemon", cases);
}
