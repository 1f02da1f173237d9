# Red noise, in a language that is quick to start.
function normal() { return sqrt(-2 * log(1 - rand())) * cos(6.283185307179586 * rand()) }
BEGIN {
    srand(ENVIRON["RARETAIL_SEED"] + 0)
    print "t,x" > "observables.csv"
    t = ENVIRON["RARETAIL_T0"] + 0
    if (ENVIRON["RARETAIL_IN"] == "") {
        x = normal()
        printf "0,%.17g\n", x > "observables.csv"
    } else if ((getline x < (ENVIRON["RARETAIL_IN"] "/restart/x")) < 1) {
        print "the parent's restart is gone"
        exit 3
    }
    while (t < ENVIRON["RARETAIL_T1"] + 0) {
        x = 0.8 * x + 0.6 * normal()
        printf "%d,%.17g\n", ++t, x > "observables.csv"
    }
    printf "%.17g\n", x > "restart/x"
}
