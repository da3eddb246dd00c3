#include "rig.h"
#include "suite.h"

int main(void)
{
    TCase *cases[] = {segment_tests(), history_tests(), admission_tests(), workload_tests(), NULL};
    return run_suite("policy", cases);
}
