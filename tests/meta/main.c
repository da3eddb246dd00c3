#include "fixture.h"
#include "suite.h"

int main(void)
{
    TCase *cases[] = {aging_tests(),     attribute_tests(), freshness_tests(), identity_tests(),
                      invariant_tests(), random_tests(),    tree_tests(),      NULL};
    return run_suite("meta", cases);
}
