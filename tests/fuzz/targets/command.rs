#![no_main]

libfuzzer_sys::fuzz_target!(init: tapefs_fuzz::COMMAND.plant(), |input: &[u8]| {
    (tapefs_fuzz::COMMAND.run)(input);
});
