"""`diagnose`: will a table help this job, and with which settings?"""
