fn main() -> std::process::ExitCode {
    freshet::cli::main()
}
