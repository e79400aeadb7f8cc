#![no_main]

libfuzzer_sys::fuzz_target!(init: tapefs_fuzz::INDEX.plant(), |input: &[u8]| {
    (tapefs_fuzz::INDEX.run)(input);
});
