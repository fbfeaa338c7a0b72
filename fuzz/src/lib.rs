//! Each decoder has a module here. Its `run` takes any bytes and panics if a property breaks, and its `samples` gives
//! valid input to start from. The tests here mutate those from a seed, and `fuzz_targets/` hands `run` to libFuzzer.

pub mod commits;
pub mod enclave;
pub mod evidence;
pub mod proof;
pub mod store;
pub mod wire;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    pub samples: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 6] = [
    Target { name: "wire", run: wire::run, samples: wire::samples },
    Target { name: "enclave", run: enclave::run, samples: enclave::samples },
    Target { name: "store", run: store::run, samples: store::samples },
    Target { name: "proof", run: proof::run, samples: proof::samples },
    Target { name: "commits", run: commits::run, samples: commits::samples },
    Target { name: "evidence", run: evidence::run, samples: evidence::samples },
];

#[cfg(test)]
mod tests {
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};

    #[test]
    fn mutated_samples_break_no_property() {
        for (target, cases) in super::TARGETS.iter().zip([1500, 3000, 150, 3000, 3000, 800]) {
            let samples = (target.samples)();
            let random = &mut rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
            samples.iter().for_each(|sample| (target.run)(sample));
            for _ in 0..cases {
                let mut bytes = samples.choose(random).unwrap().clone();
                for _ in 0..random.random_range(1..4) {
                    let at = random.random_range(0..bytes.len());
                    match random.random_range(0..8) {
                        0 => bytes.truncate(at + 1),
                        1 => bytes.insert(at, random.random()),
                        2 | 3 => bytes[at..].iter_mut().take(8).for_each(|byte| *byte = 0xff),
                        _ => bytes[at] ^= 1 << random.random_range(0..8),
                    }
                }
                (target.run)(&bytes);
            }
        }
    }
}
