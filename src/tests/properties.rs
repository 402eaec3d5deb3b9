use proptest::collection::vec;
use proptest::prelude::*;

use super::model;
#[path = "../../tests/common/seeded.rs"]
mod seeded;

proptest! {
    #![proptest_config(seeded::config(1500))]

    #[test]
    fn any_operations_agree_with_the_model(setup: [u8; 4], steps in vec(any::<[u8; 4]>(), 0..120)) {
        model::run(setup, steps);
    }
}
