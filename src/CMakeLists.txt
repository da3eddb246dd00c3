add_subdirectory(cache)

pkg_check_modules(FUSE3 REQUIRED IMPORTED_TARGET fuse3>=3.14)
pkg_check_modules(URING REQUIRED IMPORTED_TARGET liburing>=2.2)
pkg_check_modules(MOUNT REQUIRED IMPORTED_TARGET mount)

# One library a layer, from the bottom up. Each includes only those before it.
function(crema_layer name)
  cmake_parse_arguments(ARG "" "" "SOURCES;USES" ${ARGN})
  list(TRANSFORM ARG_SOURCES PREPEND ${name}/)
  add_library(cremafs_${name} STATIC ${ARG_SOURCES})
  target_include_directories(cremafs_${name} PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
  target_link_libraries(cremafs_${name} PUBLIC ${ARG_USES})
endfunction()

crema_layer(base
  SOURCES clock.c counters.c index.c log.c slots.c workers.c
  USES Threads::Threads)
crema_layer(backing
  SOURCES backing.c caller.c descriptor.c engine.c engine_threads.c engine_uring.c mounts.c status.c
  USES cremafs_base PkgConfig::URING PkgConfig::MOUNT)
crema_layer(pages
  SOURCES change.c file.c fill.c page.c read.c readahead.c residency.c store.c trace.c write.c
  USES cremafs_backing crema_static)
crema_layer(fs
  SOURCES busy.c call.c check.c contents.c control.c fact.c fs.c handle.c listing.c lock.c names.c
          notify.c pin.c reply.c stats.c tree.c trim.c
          op_attributes.c op_directory.c op_facts.c op_lock.c op_lookup.c op_make.c op_move.c
          op_open.c op_read.c op_sync.c op_write.c
  USES cremafs_pages PkgConfig::FUSE3)
target_compile_definitions(cremafs_fs PUBLIC FUSE_USE_VERSION=314)
crema_layer(daemon
  SOURCES guard.c loop.c memory.c option_table.c options.c preflight.c process.c quantity.c
          session.c
  USES cremafs_fs)

add_executable(cremafs daemon/main.c)
target_link_libraries(cremafs PRIVATE cremafs_daemon)
install(TARGETS cremafs)
