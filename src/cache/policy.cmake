# The eviction policy, shared by libcrema and cremasim.
set(CREMA_POLICY_SOURCES
    ${CMAKE_CURRENT_LIST_DIR}/admission.c
    ${CMAKE_CURRENT_LIST_DIR}/climber.c
    ${CMAKE_CURRENT_LIST_DIR}/ghosts.c
    ${CMAKE_CURRENT_LIST_DIR}/history.c
    ${CMAKE_CURRENT_LIST_DIR}/policy.c
    ${CMAKE_CURRENT_LIST_DIR}/policy_transfer.c
    ${CMAKE_CURRENT_LIST_DIR}/sketch.c)
