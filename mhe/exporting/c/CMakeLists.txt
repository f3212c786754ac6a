# $mark
#
#     cmake -S . -B build && cmake --build build && ctest --test-dir build
#
# Each export NAME in this folder gives the targets NAME_library, NAME_example and NAME_selftest. Under
# add_subdirectory, only the libraries are built.
cmake_minimum_required(VERSION 3.13)
project(mhe_export C)

if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
    enable_testing()
    if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
        set(CMAKE_BUILD_TYPE Release)
    endif()
endif()

file(GLOB selftests CONFIGURE_DEPENDS RELATIVE "${PROJECT_SOURCE_DIR}" *_selftest.c)
foreach(selftest ${selftests})
    string(REGEX REPLACE "_selftest[.]c$" "" name ${selftest})
    add_library(${name}_library STATIC ${name}.c)
    set_target_properties(${name}_library PROPERTIES OUTPUT_NAME ${name}_mhe)
    target_compile_features(${name}_library PRIVATE c_std_99)
    target_include_directories(${name}_library PUBLIC "${PROJECT_SOURCE_DIR}")
    if(NOT MSVC)
        target_link_libraries(${name}_library PUBLIC m)
    endif()
    if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
        foreach(program example selftest)
            add_executable(${name}_${program} ${name}_${program}.c)
            target_compile_features(${name}_${program} PRIVATE c_std_99)
            target_link_libraries(${name}_${program} ${name}_library)
        endforeach()
        add_test(NAME ${name} COMMAND ${name}_selftest)
    endif()
endforeach()
