from bayes_agglo.cli import main

if __name__ == "__main__":
    main(prog_name="bayes-agglo")
