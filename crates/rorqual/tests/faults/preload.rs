//! Faults of the machine, for a process that has this library in `LD_PRELOAD`.
//!
//! Each lasts while a file of its name is in the folder that `RORQUAL_FAULTS` names.

#![cfg(target_os = "linux")]
#![allow(unsafe_code, reason = "it stands in for functions of the C library")]

use std::ffi::CStr;
use std::path::Path;
use std::time::Duration;
use std::{env, mem, thread};

use libc::{addrinfo, c_char, c_int, c_void, clockid_t, timespec};

fn is_on(fault: &str) -> bool {
    env::var_os("RORQUAL_FAULTS").is_some_and(|folder| Path::new(&folder).join(fault).exists())
}

/// # Safety
/// `F` must be the type of the C library's function of this name.
unsafe fn real<F>(name: &CStr) -> F {
    unsafe { mem::transmute_copy::<*mut c_void, F>(&libc::dlsym(libc::RTLD_NEXT, name.as_ptr())) }
}

#[unsafe(no_mangle)]
extern "C" fn fdatasync(file: c_int) -> c_int {
    while is_on("hung-sync") {
        thread::sleep(Duration::from_millis(20));
    }
    unsafe { real::<extern "C" fn(c_int) -> c_int>(c"fdatasync")(file) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
    let result = unsafe { real::<extern "C" fn(clockid_t, *mut timespec) -> c_int>(c"clock_gettime")(clock, time) };
    if result == 0 && clock == libc::CLOCK_REALTIME && is_on("clock-ahead") {
        unsafe { (*time).tv_sec += 30 * 86_400 };
    }
    result
}

type GetAddrInfo = extern "C" fn(*const c_char, *const c_char, *const addrinfo, *mut *mut addrinfo) -> c_int;

/// The name `two.test` has the addresses 127.0.0.2 and 127.0.0.1, in that order.
#[unsafe(no_mangle)]
unsafe extern "C" fn getaddrinfo(
    name: *const c_char,
    service: *const c_char,
    hints: *const addrinfo,
    list: *mut *mut addrinfo,
) -> c_int {
    unsafe {
        let look_up: GetAddrInfo = real(c"getaddrinfo");
        if name.is_null() || CStr::from_ptr(name) != c"two.test" {
            return look_up(name, service, hints, list);
        }
        match look_up(c"127.0.0.2".as_ptr(), service, hints, list) {
            0 => look_up(c"127.0.0.1".as_ptr(), service, hints, &raw mut (**list).ai_next),
            error => error,
        }
    }
}
