"""Which OpenDSS commands, options and properties are run, skipped or refused.

A command or an option that is listed nowhere is refused. All names are in full and in lower case.
"""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# They change the circuit, and touch no file.
CIRCUIT_COMMANDS = _words("""
    allocateloads buildy calcvoltagebases init interpolate makebuslist makeposseq obfuscate reduce
    reprocessbuses reset rotate setbusxy setkvbase setloadandgenkv
""")
# The same, for the element that they name first.
ELEMENT_COMMANDS = _words("close disable enable open select")
# Run in snapshot mode only, like Solve.
SOLVING_COMMANDS = _words("""
    _docontrolactions _initsnap _samplecontrols _solvedirect _solvenocontrol _solvepflow capacity
""")
# Reports, plots, output files, time steps and parallel actors.
SKIPPED_COMMANDS = _words("""
    // ? _showcontrolqueue abort about addbusmarker alignfile allpceatbus allpdeatbus calcincmatrix
    calcincmatrix_o calclaplacian cktlosses classes cleanup clearbusmarkers clone closedi comhelp comparecases
    connect currents cvrtloadshapes di_plot disconnect dump export exportoverloads exportvviolations fileedit
    finishtimestep formedit get giscoords help losses newactor next nodediff nodelist panel phaselosses plot
    powers pstcalc puvoltages quit refine_buslevels relcalc sample save seqcurrents seqpowers seqvoltages show
    summary top totalpowers totals updatestorage userclasses uuids variable varnames varvalues vdiff visualize
    voltages wait yearlycurves ysc zsc zsc012 zsc10 zscrefresh
""")
# Skipped with a note: they write a script, which the user may expect to take effect.
SCRIPT_WRITING_COMMANDS = _words("distribute rephase")
# They edit elements with a text of properties: the class of those elements, and the command's parameters.
EDITING_COMMANDS = {
    "reconductor": ("line", ("line1", "line2", "linecode", "geometry", "editstring", "nphases")),
    "remove": ("load", ("elementname", "keepload", "editstring")),
}

CIRCUIT_OPTIONS = _words("""
    %growth %mean %normal %stddev algorithm allocationfactors allowduplicates basefrequency cfactors cktmodel
    controlmode defaultbasefrequency defaultdaily defaultyearly earthmodel emergvmaxpu emergvminpu genmult h
    hour keeplist keepload ldcurve loadmodel loadmult loadshapeclass longlinecorrection maxcontroliter
    maxiterations miniterations neglectloady normvmaxpu normvminpu numallociterations number pricecurve
    pricesignal random reduceoption seasonrating seasonsignal sec stepsize time tolerance trapezoidal
    voltagebases year zmag zonelock
""")
# Logs, reports, plots, parallel actors, and the settings of studies that are not run.
SKIPPED_OPTIONS = _words("""
    activeactor actorprogress addtype autobuslist bus capkvar capmarkercode capmarkersize casename circuit
    concatenatereports cpu daisysize demandinterval diverbose dssvisualizationtool editor eventlogdefault
    fusemarkercode fusemarkersize genkw genpf harmonics linetypes log lossregs lossweight markcapacitors
    markercode markfuses markpvsystems markreclosers markregulators markrelays markstorage markswitches
    marktransformers nodewidth numactors numanodes numcores numcpus overloadreport parallel processtime
    pvmarkercode pvmarkersize querylog reclosermarkercode reclosermarkersize recorder registryupdate
    regmarkercode regmarkersize relaymarkercode relaymarkersize sampleenergymeters showexport showreports
    steptime storemarkercode storemarkersize switchmarkercode terminal totaltime tracecontrol transmarkercode
    transmarkersize ueregs ueweight voltexceptionreport
""")

LIBRARY_PROPERTIES = _words("dynadll shaftmodel usermodel")
# Trace files, input for libraries, and a way of reading that would keep the data files open.
SKIPPED_PROPERTIES = _words("debugtrace dynadata memorymapping shaftdata userdata")
TEXT_FILE_PROPERTIES = _words("csvfile pqcsvfile")
BINARY_FILE_PROPERTIES = _words("dblfile sngfile")
# The engine reserves memory for these counts at once.
POINT_COUNTS = _words("npts numharm")
CONDUCTOR_COUNTS = _words("nconds nphases numsteps nvariables phases seasons shots windings")
# OpenDSS tells actions by their first letter. These are Save, SngSave, DblSave and ZoneDump.
WRITING_ACTIONS = ("s", "d", "z")
