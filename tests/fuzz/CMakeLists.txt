# tools/dev/fuzz.sh builds these with clang and runs them. Any other build only compiles them, which
# keeps them in step with the code and shows them to the linters.
option(CREMA_FUZZ "Link the fuzz targets with libFuzzer" OFF)
pkg_check_modules(FUZZ_USES REQUIRED IMPORTED_TARGET fuse3 libxxhash)

add_library(fuzz_support STATIC fuzz.c ../daemon/scratch.c)
target_include_directories(fuzz_support PUBLIC ${PROJECT_SOURCE_DIR}/include
  ${PROJECT_SOURCE_DIR}/src ${PROJECT_SOURCE_DIR}/tests ${PROJECT_SOURCE_DIR}/tools)
target_compile_definitions(fuzz_support PUBLIC
  $<TARGET_PROPERTY:cremafs_fs,INTERFACE_COMPILE_DEFINITIONS>)
target_link_libraries(fuzz_support PUBLIC PkgConfig::FUZZ_USES
  crema_with_gzip crema_with_xz crema_with_zstd Threads::Threads m)
add_custom_target(fuzzers)

# crema_fuzzer(NAME FOLDER file...) fuzzes those files of the folder with fuzz_NAME.c.
function(crema_fuzzer name folder)
  if(CREMA_FUZZ)
    list(TRANSFORM ARGN PREPEND ${PROJECT_SOURCE_DIR}/${folder}/)
    add_executable(fuzz_${name} fuzz_${name}.c ${ARGN})
    target_compile_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
    target_link_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
  else()
    add_library(fuzz_${name} OBJECT fuzz_${name}.c)
  endif()
  target_link_libraries(fuzz_${name} PRIVATE fuzz_support)
  add_dependencies(fuzzers fuzz_${name})
endfunction()

crema_fuzzer(quantity src/base quantity.c)
crema_fuzzer(options src daemon/options.c daemon/option_table.c base/quantity.c base/spelling.c)
crema_fuzzer(rules src base/lines.c rules/line.c rules/pattern.c rules/rules.c base/quantity.c
             base/spelling.c base/text.c)
crema_fuzzer(cgroup src/daemon memory.c)
set(unpacker console.c ${CREMA_UNPACKER})
set(trace_reader ${unpacker} formats.c trace.c ../../src/base/lines.c ../../src/base/text.c)
crema_fuzzer(trace tools/cremasim ${trace_reader})
pkg_check_modules(PACKERS QUIET IMPORTED_TARGET liblzma libzstd)
if(CREMA_HAS_GZIP AND CREMA_HAS_XZ AND CREMA_HAS_ZSTD AND PACKERS_FOUND)
  crema_fuzzer(unpack tools/cremasim ${unpacker})
  target_link_libraries(fuzz_unpack PRIVATE PkgConfig::PACKERS)
endif()
crema_fuzzer(cremasim_options tools/cremasim options.c ${trace_reader})
crema_fuzzer(slowfs tools/dev/slowfs commands.c disguise.c faults.c)
target_link_options(fuzz_trace PRIVATE LINKER:--wrap=trace_append)
