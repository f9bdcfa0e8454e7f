#![forbid(unsafe_code)]

fn main() -> std::process::ExitCode {
    crosswitness::main()
}
