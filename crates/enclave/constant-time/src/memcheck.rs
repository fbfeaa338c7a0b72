//! Memcheck's client requests. To it a secret is undefined memory, so it reports any branch or address made from one.

const RUNNING_ON_VALGRIND: usize = 0x1001;
const COUNT_ERRORS: usize = 0x1201;
const MAKE_MEM_UNDEFINED: usize = 0x4d43_0001;
const MAKE_MEM_DEFINED: usize = 0x4d43_0002;
const GET_VBITS: usize = 0x4d43_0008;

pub fn is_running() -> bool {
    request(RUNNING_ON_VALGRIND, [0; 3]) != 0
}

/// Returns how many errors Memcheck has reported so far, repeats included.
pub fn reports() -> usize {
    request(COUNT_ERRORS, [0; 3])
}

/// Makes `value` secret, so that Memcheck reports any branch or address that depends on it.
pub fn classify<T: Copy>(mut value: T) -> T {
    request(MAKE_MEM_UNDEFINED, [(&raw mut value).expose_provenance(), size_of::<T>(), 0]);
    value
}

/// Makes `value` public. It panics unless `value` is secret, because a check that has lost track of the seed would pass
/// whatever the code did.
#[track_caller]
pub fn declassify<T: Copy>(mut value: T) -> T {
    let address = (&raw mut value).expose_provenance();
    let mut undefined = vec![0u8; size_of::<T>()];
    request(GET_VBITS, [address, undefined.as_mut_ptr().expose_provenance(), size_of::<T>()]);
    assert!(undefined.iter().any(|&bits| bits != 0), "this output does not come from the seed");
    request(MAKE_MEM_DEFINED, [address, size_of::<T>(), 0]);
    value
}

/// Makes a client request, and returns Valgrind's answer, or 0 without Valgrind.
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code, reason = "Valgrind takes a request only as this sequence of instructions")]
fn request(code: usize, [first, second, third]: [usize; 3]) -> usize {
    let words = [code, first, second, third, 0, 0];
    let mut answer = 0;
    // SAFETY: On a real CPU it changes only the flags. Valgrind writes only to GET_VBITS's buffer, which is large
    // enough.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") words.as_ptr(), inout("rdx") answer, options(nostack),
        );
    }
    answer
}

/// Lets the workspace build on other processors. The check then refuses to run.
#[cfg(not(target_arch = "x86_64"))]
fn request(_: usize, _: [usize; 3]) -> usize {
    0
}
