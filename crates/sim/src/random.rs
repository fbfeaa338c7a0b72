//! All chance in a run comes from this seeded generator.

use rand::seq::IndexedRandom;

pub(crate) type Random = rand_xoshiro::Xoshiro256PlusPlus;

/// Returns one of the choices, each with the same odds. List a choice twice to make it likelier.
pub(crate) fn pick<T: Copy>(random: &mut Random, choices: &[T]) -> T {
    *choices.choose(random).expect("there are choices")
}
