cmake_minimum_required(VERSION 3.22)
project(cremafs VERSION 0.1.0 LANGUAGES C
        DESCRIPTION "A W-TinyLFU cache in front of a slow directory")

option(CREMA_WERROR "Treat compiler warnings as errors" OFF)
set(CREMA_SANITIZE "" CACHE STRING "Sanitizers to build with: address,undefined or thread")

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_C_STANDARD 11)
set(CMAKE_C_EXTENSIONS ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

include(GNUInstallDirs)
include(CTest)
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)

add_compile_definitions(_GNU_SOURCE _FILE_OFFSET_BITS=64 CREMA_VERSION="${PROJECT_VERSION}")
add_compile_options(-Wall -Wextra -Wshadow -Wstrict-prototypes -Wmissing-prototypes -Wformat=2)
if(CREMA_WERROR)
  add_compile_options(-Werror)
endif()
if(CREMA_SANITIZE)
  add_compile_options(-fsanitize=${CREMA_SANITIZE} -fno-sanitize-recover=all
                      -fno-omit-frame-pointer -UNDEBUG -g1)
  add_link_options(-fsanitize=${CREMA_SANITIZE})
endif()

add_subdirectory(src)
add_subdirectory(tools)
add_subdirectory(systemd)
add_subdirectory(docs)
if(BUILD_TESTING)
  add_subdirectory(tests)
endif()
include(tools/package.cmake)
