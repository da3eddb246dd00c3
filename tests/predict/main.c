#include "suite.h"
#include "tests.h"

int main(void)
{
    TCase *cases[] = {allowance_tests(), bandwidth_tests(), history_tests(),
                      pattern_tests(),   place_tests(),     NULL};
    return run_suite("predict", cases);
}
